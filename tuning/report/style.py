"""The pages' style sheet."""

STYLE = """
* { box-sizing: border-box }
body { margin: 0 auto; max-width: 1440px; padding: 24px 24px 48px; background: #fff; color: #1c2430;
  font: 15px/1.5 system-ui, sans-serif; overflow-wrap: anywhere; print-color-adjust: exact }
h1 { font-size: 26px; margin: 0 0 6px }
h2 { font-size: 20px; margin: 36px 0 10px; padding-bottom: 4px; border-bottom: 1px solid #d5dae1 }
h3 { font-size: 16px; margin: 0 0 6px }
h2, h3 { break-after: avoid }
p { margin: 8px 0; max-width: 62em }
ul { margin: 6px 0; padding-left: 20px }
nav { display: flex; flex-wrap: wrap; gap: 2px 18px; font-size: 14px }
a { color: #0b5cad; text-decoration: none }
a:hover { text-decoration: underline }
footer, small { color: #586373; font-size: 13px; font-weight: normal }
footer { margin-top: 40px }
small { display: block }
.lead { font-size: 17px }
.grid { display: grid; gap: 16px 20px; margin: 14px 0;
  grid-template-columns: repeat(var(--columns), minmax(0, 1fr)) }
figure { margin: 0; max-width: 500px; break-inside: avoid }
figcaption { font-size: 14px; font-weight: 600 }
svg { display: block; width: 100%; height: auto; stroke-linejoin: round; stroke-linecap: butt }
.absent { margin: 8px 0; padding: 12px; background: #f4f6f8; color: #586373; font-size: 14px }
.badge { display: inline-block; min-width: 1.5em; margin-right: .45em; border-radius: 4px;
  color: #fff; font-weight: 700; text-align: center }
.card { padding: 12px 16px; border: 1px solid #d5dae1; border-top: 4px solid var(--grade, #d5dae1);
  border-radius: 6px; break-inside: avoid }
.good { --grade: #17753a } .caution { --grade: #9a6400 } .poor { --grade: #b3261e }
.grade { color: var(--grade); font-weight: 700 }
.scroll { overflow-x: auto; margin: 12px 0 }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: 4px 28px 4px 8px; border-bottom: 1px solid #e6e9ee; min-width: 7em;
  text-align: left; vertical-align: top; font-weight: normal }
th:first-child { min-width: 12em; max-width: 34em }
thead th, th[colspan] { font-weight: 700; background: #f4f6f8 }
@media screen and (max-width: 800px) { .grid { grid-template-columns: minmax(0, 1fr) } }
@media print { nav { display: none } body { padding: 0; font-size: 12px } }
"""
