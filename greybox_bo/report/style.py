"""The page's style sheet."""

STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2530; background: #fff;
  max-width: 72rem; margin: 0 auto; padding: 1rem; }
h1 { font-size: 1.6rem; margin: .5rem 0 .2rem; }
h2 { font-size: 1.15rem; margin: 2rem 0 .3rem; padding-top: .7rem; border-top: 1px solid #d5dae0; }
h1 + p + h2 { margin-top: 1rem; }
h3 { font-size: 1rem; margin: 1.3rem 0 .2rem; }
h1, p, .values td:first-child, .facts td:first-child, .facts small { overflow-wrap: anywhere; }
p { margin: .3rem 0 .7rem; }
small, .aid, summary { color: #59636e; }
small { display: block; font-weight: normal; white-space: normal; }
summary { cursor: pointer; padding: .4rem .5rem; }
.obstacle, .remark, .stop, .go { border-left: .25rem solid; padding: .5rem .8rem; }
.obstacle { border-color: #a63f00; background: #fdf3ec; }
.remark { border-color: #8a949e; background: #f1f3f5; }
.stop { border-color: #00795a; background: #eaf6f1; }
.go { border-color: #0072b2; background: #eaf3f9; }
.objective { font-size: 1.3rem; }
.panels, .values { display: grid; gap: 1rem; align-items: start; }
.panels { grid-template-columns: repeat(auto-fill, minmax(min(100%, 20rem), 1fr)); }
.panels img { width: 100%; max-width: 28rem; }
.large { grid-template-columns: repeat(auto-fill, minmax(min(100%, 30rem), 1fr)); }
.large img { max-width: 46rem; }
.panels:has(img:only-child) { grid-template-columns: 1fr; }
.values { grid-template-columns: repeat(auto-fit, minmax(min(100%, 24rem), 1fr)); gap: 1rem 3rem; }
.values table:only-child { max-width: 48rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; width: 100%; }
th, td { padding: .25rem .5rem; text-align: right; vertical-align: top; white-space: nowrap;
  border-bottom: 1px solid #e8ebee; }
.text { text-align: left; white-space: normal; }
.history, .corrections { overflow: auto; max-height: 80vh; font-size: .85rem; }
.history th { position: sticky; top: 0; background: #f1f3f5; }
.history td.text:not(:empty) { min-width: 28rem; overflow-wrap: anywhere; }
.best { background: #fdf0d0; font-weight: 600; }
.pressing td:first-child { font-weight: 600; }
.failed { color: #a63f00; }
.retracted td:not(.text):nth-child(n+3) { text-decoration: line-through; }
.pending, .abandoned, .retracted, .incomplete, .infeasible, .unsolved { color: #59636e; }
@media (max-width: 40rem) {
  .facts tr { display: flex; flex-wrap: wrap; border-bottom: 1px solid #e8ebee; }
  .facts th, .facts td { flex: 1 1 0; min-width: 0; border: 0; padding: .15rem .3rem;
    white-space: normal; }
  .facts tr > :first-child { flex: 0 0 100%; box-sizing: border-box; }
  .facts td:nth-child(2), .facts th:nth-child(2) { flex-grow: 1.5; }
}
@media print { .history { overflow: visible; max-height: none; } h2 { break-after: avoid; } }
"""
