/* Answers each frame with the setpoints that it holds: udp_echo PORT BPMS PLANES SPINS */
#include <arpa/inet.h>
#include <poll.h>
#include <stdlib.h>

int main(int count, char **words) {
    static double frame[8192];
    struct pollfd planes[2];
    int port = atoi(words[1]), bpms = atoi(words[2]);
    int plane_count = atoi(words[3]), spins = atoi(words[4]);
    struct sockaddr_in address = {AF_INET, 0, {htonl(INADDR_LOOPBACK)}};
    for (int at = 0; at < plane_count; at++) {
        planes[at] = (struct pollfd){socket(AF_INET, SOCK_DGRAM, 0), POLLIN};
        address.sin_port = htons(port + at);
        if (bind(planes[at].fd, (struct sockaddr *)&address, sizeof address)) return 1;
    }
    while (spins || poll(planes, plane_count, -1) > 0)
        for (int at = 0; at < plane_count; at++) {
            long size = recv(planes[at].fd, frame, sizeof frame, MSG_DONTWAIT);
            if (size <= 8 * bpms) continue;
            frame[bpms] = frame[0];
            address.sin_port = htons(port + 2 + at);
            sendto(planes[at].fd, frame + bpms, size - 8 * bpms, 0, (struct sockaddr *)&address,
                   sizeof address);
        }
}
