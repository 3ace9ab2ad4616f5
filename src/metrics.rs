//! Figures for Prometheus. Each core counts for itself, and a scrape adds their reports together.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::time::Duration;

pub(crate) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// The upper bounds of a histogram's buckets, in microseconds.
const BOUNDS: [u64; 16] = [
    25, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    5_000_000, 30_000_000,
];

/// How long things took.
#[derive(Clone, Default)]
pub(crate) struct Histogram {
    counts: [u64; BOUNDS.len() + 1],
    total: Duration,
}

impl Histogram {
    pub(crate) fn record(&mut self, time: Duration) {
        let micros = time.as_nanos().div_ceil(1000) as u64;
        self.counts[BOUNDS.iter().take_while(|&&bound| bound < micros).count()] += 1;
        self.total += time;
    }
}

/// A label's value is a route's pattern, a status, a core or a protocol: never a user's text.
pub(crate) type Labels = Vec<(&'static str, String)>;

enum Figure {
    Number(f64),
    Histogram(Histogram),
}

impl Figure {
    fn add(&mut self, other: &Self) {
        match (self, other) {
            (Self::Number(sum), Self::Number(more)) => *sum += more,
            (Self::Histogram(sum), Self::Histogram(more)) => {
                sum.counts.iter_mut().zip(more.counts).for_each(|(sum, more)| *sum += more);
                sum.total += more.total;
            }
            _ => unreachable!("a metric has one type"),
        }
    }
}

/// One metric, in a [`Report`].
pub(crate) struct Family {
    kind: &'static str,
    help: &'static str,
    series: BTreeMap<Labels, Figure>,
}

impl Family {
    /// Adds to the one series of a metric that has no labels.
    pub(crate) fn add(&mut self, count: usize) {
        self.add_to(&[], count as f64);
    }

    pub(crate) fn add_to(&mut self, labels: &[(&'static str, &dyn Display)], value: f64) {
        self.merge(spell(labels), Figure::Number(value));
    }

    pub(crate) fn observe(&mut self, labels: &[(&'static str, &dyn Display)], histogram: &Histogram) {
        self.merge(spell(labels), Figure::Histogram(histogram.clone()));
    }

    fn merge(&mut self, labels: Labels, figure: Figure) {
        self.series.entry(labels).and_modify(|sum| sum.add(&figure)).or_insert(figure);
    }
}

fn spell(labels: &[(&'static str, &dyn Display)]) -> Labels {
    labels.iter().map(|(name, value)| (*name, value.to_string())).collect()
}

/// Metrics by name, without the `switchboard_` that each is given. It displays in Prometheus's text format.
#[derive(Default)]
pub(crate) struct Report(BTreeMap<&'static str, Family>);

impl Report {
    pub(crate) fn gauge(&mut self, name: &'static str, help: &'static str) -> &mut Family {
        self.family(name, "gauge", help)
    }

    pub(crate) fn counter(&mut self, name: &'static str, help: &'static str) -> &mut Family {
        self.family(name, "counter", help)
    }

    pub(crate) fn histogram(&mut self, name: &'static str, help: &'static str) -> &mut Family {
        self.family(name, "histogram", help)
    }

    fn family(&mut self, name: &'static str, kind: &'static str, help: &'static str) -> &mut Family {
        self.0.entry(name).or_insert(Family { kind, help, series: BTreeMap::new() })
    }

    /// Adds how much of a cap is used, under the name of its setting.
    pub(crate) fn add_cap(&mut self, setting: &str, used: u64, limit: u64) {
        self.gauge("cap_used", "How much of a cap is used").add_to(&[("setting", &setting)], used as f64);
        self.gauge("cap_limit", "Where a cap is").add_to(&[("setting", &setting)], limit as f64);
    }

    /// Adds the version, and the process's memory.
    pub(crate) fn add_process(&mut self) {
        self.gauge("build_info", "The version").add_to(&[("version", &env!("CARGO_PKG_VERSION"))], 1.0);
        if let Some(bytes) = resident_bytes() {
            self.gauge("resident_memory_bytes", "The process's memory").add(bytes);
        }
    }

    /// The total of those series of a counter that are `wanted`.
    pub(crate) fn total(&self, name: &str, wanted: impl Fn(&Labels) -> bool) -> usize {
        let series = self.0.get(name).into_iter().flat_map(|family| &family.series);
        series
            .map(|(labels, figure)| match figure {
                Figure::Number(count) if wanted(labels) => *count as usize,
                _ => 0,
            })
            .sum()
    }

    pub(crate) fn merge(&mut self, other: Self) {
        for (name, Family { kind, help, series }) in other.0 {
            let family = self.family(name, kind, help);
            series.into_iter().for_each(|(labels, figure)| family.merge(labels, figure));
        }
    }
}

fn resident_bytes() -> Option<usize> {
    let pages: usize = std::fs::read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse().ok()?;
    Some(pages * rustix::param::page_size())
}

impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, Family { kind, help, series }) in &self.0 {
            writeln!(f, "# HELP switchboard_{name} {help}\n# TYPE switchboard_{name} {kind}")?;
            for (labels, figure) in series {
                let mut line = |suffix, bound: Option<String>, value: f64| {
                    let labels = labels.iter().cloned().chain(bound.map(|bound| ("le", bound)));
                    let labels: Vec<_> = labels.map(|(name, value)| format!("{name}=\"{value}\"")).collect();
                    let labels =
                        if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
                    writeln!(f, "switchboard_{name}{suffix}{labels} {value}")
                };
                match figure {
                    Figure::Number(value) => line("", None, *value)?,
                    Figure::Histogram(Histogram { counts, total }) => {
                        let bounds = BOUNDS.iter().map(|&micros| (micros as f64 / 1e6).to_string());
                        let mut so_far = 0.0;
                        for (bound, &count) in bounds.chain(["+Inf".into()]).zip(counts) {
                            so_far += count as f64;
                            line("_bucket", Some(bound), so_far)?;
                        }
                        line("_sum", None, total.as_secs_f64())?;
                        line("_count", None, so_far)?;
                    }
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reports_add_up_and_a_bucket_includes_its_bound() {
        let mut sum = Report::default();
        for nanos in [100_000, 100_001] {
            let (mut report, mut histogram) = (Report::default(), Histogram::default());
            histogram.record(Duration::from_nanos(nanos));
            report.histogram("wait_seconds", "Waits").observe(&[("core", &0)], &histogram);
            report.gauge("rooms", "Rooms").add(2);
            sum.merge(report);
        }
        let text = sum.to_string();
        for line in [
            "rooms 4",
            r#"wait_seconds_bucket{core="0",le="0.000025"} 0"#,
            r#"wait_seconds_bucket{core="0",le="0.0001"} 1"#,
            r#"wait_seconds_bucket{core="0",le="0.00025"} 2"#,
            r#"wait_seconds_sum{core="0"} 0.000200001"#,
            r#"wait_seconds_count{core="0"} 2"#,
        ] {
            assert!(text.contains(&format!("\nswitchboard_{line}\n")), "{line} is not in {text}");
        }
    }
}
