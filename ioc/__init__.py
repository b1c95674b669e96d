"""The feedback IOC.

ring ◄──► link ◄──► runner (one thread a plane, owns the supervisor) ◄──► server ◄──► clients
"""
