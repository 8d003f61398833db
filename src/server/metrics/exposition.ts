/** Turns figures that were counted elsewhere into Prometheus's text format. */
import type { Metric as Collector } from 'prom-client';
import type { HttpResponse } from '../http/routes.js';
import { BUCKETS_MS, type Durations } from '../node/tallies.js';

interface Sample {
  readonly metricName?: string;
  readonly labels: Record<string, string>;
  readonly value: number;
}

export interface Metric {
  readonly name: string;
  readonly help: string;
  readonly type: 'gauge' | 'counter' | 'histogram';
  readonly values: readonly Sample[];
}

/** One number, or one for each value of a label. */
type Reading = number | readonly [label: string, values: Readonly<Record<string, number>>];

function samples(reading: Reading): Sample[] {
  if (typeof reading === 'number') return [{ labels: {}, value: reading }];
  const [label, values] = reading;
  return Object.entries(values).map(([text, value]) => ({ labels: { [label]: text }, value }));
}

export function gauge(name: string, help: string, reading: Reading): Metric {
  return { name: `quorate_${name}`, help, type: 'gauge', values: samples(reading) };
}

export function counter(name: string, help: string, reading: Reading): Metric {
  return { name: `quorate_${name}_total`, help, type: 'counter', values: samples(reading) };
}

export function histogram(shortName: string, help: string, { counts, sumMs }: Durations): Metric {
  const name = `quorate_${shortName}_seconds`;
  let count = 0;
  const buckets = [...BUCKETS_MS.map((ms) => String(ms / 1000)), '+Inf'].map((le, bucket) => {
    count += counts[bucket] ?? 0;
    return { metricName: `${name}_bucket`, labels: { le }, value: count };
  });
  const values = [
    ...buckets,
    { metricName: `${name}_sum`, labels: {}, value: sumMs / 1000 },
    { metricName: `${name}_count`, labels: {}, value: count },
  ];
  return { name, help, type: 'histogram', values };
}

export async function expose(metrics: readonly Metric[]): Promise<HttpResponse> {
  const { Registry } = await import('prom-client');
  const registry = new Registry();
  for (const metric of metrics) {
    // prom-client's own histogram takes observations one by one, but a registry needs only `get`.
    registry.registerMetric({ name: metric.name, get: () => metric } as unknown as Collector);
  }
  const headers = { 'content-type': registry.contentType };
  return { status: 200, headers, body: await registry.metrics() };
}
