// Reads the server's Prometheus text, and works out rates from two readings.

/** @typedef {{ labels: Record<string, string>, value: number }} Sample */
/** @typedef {(labels: Record<string, string>) => boolean} Filter */

const [ALL, HELD] = ["http_request_duration_seconds", "http_long_poll_duration_seconds"];

/** The metrics at one moment. */
export class Reading {
  /** @param {string} text */
  constructor(text) {
    this.seconds = performance.now() / 1000;
    /** @type {Map<string, Sample[]>} */
    this.samples = new Map();
    for (const [, name, pairs = "", value] of text.matchAll(/^switchboard_(\w+)(\{.*\})? (\S+)$/gm)) {
      const labels = Object.fromEntries([...pairs.matchAll(/(\w+)="([^"]*)"/g)].map((pair) => pair.slice(1)));
      if (!this.samples.has(name)) this.samples.set(name, []);
      this.samples.get(name)?.push({ labels, value: Number(value) });
    }
  }

  /**
   * @param {string} name
   * @param {Filter} wanted
   */
  sum(name, wanted = () => true) {
    return (this.samples.get(name) ?? []).reduce((sum, { labels, value }) => sum + (wanted(labels) ? value : 0), 0);
  }

  /**
   * The values that a label has.
   * @param {string} name
   * @param {string} label
   */
  values(name, label) {
    return [...new Set(this.samples.get(name)?.map(({ labels }) => labels[label]))];
  }

  /**
   * How fast a counter has risen. A restart counts as no rise.
   * @param {Reading} before
   * @param {string} name
   * @param {Filter} wanted
   */
  rate(before, name, wanted) {
    return Math.max(0, this.sum(name, wanted) - before.sum(name, wanted)) / (this.seconds - before.seconds);
  }

  /**
   * A quantile of the time that requests have taken since `before`, in seconds. Long polls are left out.
   * @param {Reading} before
   * @param {Filter} wanted
   * @param {number} share
   */
  latency(before, wanted, share) {
    /** @type {(series: string, filter: Filter) => number} */
    const rise = (series, filter) => {
      const [now, then] = [this, before].map((reading) => reading.sum(`${ALL}_${series}`, filter) - reading.sum(`${HELD}_${series}`, filter));
      return Math.max(0, now - then);
    };
    const rank = share * rise("count", wanted);
    let [floor, below] = [0, 0];
    for (const bound of this.values(`${ALL}_bucket`, "le")) {
      if (rank === 0 || bound === "+Inf") break;
      const within = rise("bucket", (labels) => labels.le === bound && wanted(labels));
      if (within >= rank) return floor + ((Number(bound) - floor) * (rank - below)) / (within - below);
      [floor, below] = [Number(bound), within];
    }
    return floor;
  }
}
