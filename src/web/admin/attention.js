// What needs the operator's attention, from one reading of the metrics. deploy/alerts.yml has the same rules for Prometheus.

const DAY_SECONDS = 86_400;

/**
 * @param {import("./metrics.js").Reading} now
 * @returns {string[]}
 */
export function concerns(now) {
  /** @param {string} name */
  const isSet = (name) => now.sum(name) > 0;
  const caps = now.values("cap_limit", "setting").flatMap((setting) => {
    const [used, limit] = ["cap_used", "cap_limit"].map((name) => now.sum(name, (labels) => labels.setting === setting));
    return limit > 0 && used >= 0.8 * limit ? [`${setting} is ${Math.round((100 * used) / limit)}% used.`] : [];
  });
  const certificate = now.samples.has("certificate_valid_seconds") ? now.sum("certificate_valid_seconds") : Infinity;
  const all = [
    isSet("disk_full") && "The disk is full, so new data is refused.",
    isSet("memory_short") && "Memory is short, so new data and connections are refused.",
    ...caps,
    isSet("clock_leap_seconds") && "The clock has leapt ahead. If it is wrong, put it right within the hour.",
    certificate === 0 && "There is no valid certificate.",
    certificate > 0 && certificate < 7 * DAY_SECONDS && `The certificate expires in ${Math.ceil(certificate / 3600)} hours.`,
    isSet("mailbox_push_failing") && "Pushes are failing. The log says why.",
    isSet("turnstile_failing") && "Turnstile responses cannot be verified. The log says why.",
    now.samples.has("cluster_ready") && !isSet("cluster_ready") && "This node is out of touch with its cluster.",
    isSet("cluster_damaged_partitions") && `Damaged partitions: ${now.sum("cluster_damaged_partitions")}. See this node's log, and "switchboard cluster status".`,
  ];
  return all.filter((concern) => typeof concern === "string");
}
