/** The report as one page that loads nothing else. */
import type { Report, ScenarioResult } from '../results.js';
import { chartSvg } from './chart.js';
import { escape } from './markup.js';
import { tablesOf, type Table } from './tables.js';

const STYLE = `
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2328; background: #fff; max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2.5rem 0 0; padding-top: 1rem; border-top: 1px solid #dfe3e8 }
nav a { margin-right: 1rem }
svg { display: block; max-width: 100%; height: auto; margin: 1rem 0 }
dl { display: grid; grid-template-columns: max-content auto; gap: .2rem 1.5rem }
dt, th, summary { color: #59636e; font-weight: 600 }
dd { margin: 0 }
.table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px; white-space: nowrap }
th, td { padding: .25rem .6rem; text-align: right; border-bottom: 1px solid #dfe3e8 }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
ul { list-style: none; padding: 0 }
.met { color: #1a7f37; font-weight: 600 }
.missed { color: #cf222e; font-weight: 600 }`;

function tableHtml({ kind, header, rows }: Table): string {
  const cell = (words: string): string =>
    words === 'met' || words === 'missed'
      ? `<td class="${words}">${words}</td>`
      : `<td>${escape(words)}</td>`;
  const head = header.map((words) => `<th scope="col">${escape(words)}</th>`).join('');
  const body = rows.map((row) => `<tr>${row.map(cell).join('')}</tr>`).join('\n');
  const html = `<div class="table"><table><tr>${head}</tr>\n${body}</table></div>`;
  return kind === 'processes'
    ? `<details><summary>CPU and memory of each process</summary>${html}</details>`
    : html;
}

function scenarioHtml(result: ScenarioResult): string {
  const checks = result.checks.map(({ label, failure }) =>
    failure === null
      ? `<li><span class="met">Passed:</span> ${escape(label)}</li>`
      : `<li><span class="missed">Failed:</span> ${escape(label)}. ${escape(failure)}</li>`,
  );
  const errors = result.measurements.flatMap(({ label, firstError }) =>
    firstError === null
      ? []
      : [
          `<li><span class="missed">First error</span> of ${escape(label)}: ${escape(firstError)}</li>`,
        ],
  );
  return [
    `<h2 id="${escape(result.name)}">${escape(result.name)}</h2>`,
    `<p>${escape(result.description)}</p>`,
    ...result.charts.map(chartSvg),
    ...tablesOf(result).map(tableHtml),
    `<ul>${[...checks, ...errors].join('\n')}</ul>`,
    ...result.notes.map((note) => `<p>${escape(note)}</p>`),
  ].join('\n');
}

export function reportHtml({ startedAt, seconds, setting, scenarios }: Report): string {
  const facts = Object.entries({ Run: `${startedAt}, for ${Math.round(seconds)} s`, ...setting });
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Quorate benchmark</title>
<style>${STYLE}</style>
<h1>Quorate benchmark</h1>
<dl>${facts.map(([label, value]) => `<dt>${escape(label)}</dt><dd>${escape(value)}</dd>`).join('\n')}</dl>
<p>A transaction counts once its phase two is done. Rates are the median of the repeats. Latency runs
from the moment that a transaction is due until its commit returns.</p>
<nav>${scenarios.map(({ name }) => `<a href="#${escape(name)}">${escape(name)}</a>`).join('')}</nav>
${scenarios.map(scenarioHtml).join('\n')}
</html>
`;
}
