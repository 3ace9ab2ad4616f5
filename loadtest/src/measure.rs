//! Drives a flow at a server, and measures what that costs it.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::future::{LocalBoxFuture, try_join, try_join_all};
use hdrhistogram::Histogram;
use tokio::sync::Semaphore;

use crate::http::Connection;
use crate::target::Target;

pub const CONNECTIONS: usize = 256;

/// Something that a client does over and over, checking each reply.
pub trait Flow {
    /// Does it for the `turn`th time, counting over all connections.
    fn step<'a>(&'a self, connection: &'a mut Connection, turn: usize) -> LocalBoxFuture<'a, Result<()>>;
}

#[derive(Clone, Copy)]
pub enum Pace {
    /// Each connection starts again as soon as it has finished.
    Flat,
    /// This many a second, on a timetable. Latency counts from when a request was due, so time
    /// spent queued behind a slow reply is not omitted.
    Fixed(f64),
}

/// Times are in microseconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    pub cpu: f64,
    pub per_second: f64,
    pub p50: f64,
    pub p99: f64,
    pub p999: f64,
}

impl Sample {
    pub fn new(operations: u64, latencies: &Histogram<u32>, cpu: Duration, elapsed: Duration) -> Self {
        let [p50, p99, p999] =
            [0.5, 0.99, 0.999].map(|quantile| latencies.value_at_quantile(quantile) as f64 / 1000.0);
        Self {
            cpu: cpu.as_secs_f64() * 1e6 / operations as f64,
            per_second: operations as f64 / elapsed.as_secs_f64(),
            p50,
            p99,
            p999,
        }
    }

    /// The median of each figure.
    pub fn median(samples: &[Self]) -> Self {
        let of = |figure: fn(&Self) -> f64| median(samples.iter().map(figure));
        Self {
            cpu: of(|s| s.cpu),
            per_second: of(|s| s.per_second),
            p50: of(|s| s.p50),
            p99: of(|s| s.p99),
            p999: of(|s| s.p999),
        }
    }
}

pub fn median(figures: impl IntoIterator<Item = f64>) -> f64 {
    let mut figures: Vec<_> = figures.into_iter().collect();
    figures.sort_by(f64::total_cmp);
    figures[(figures.len() - 1) / 2].midpoint(figures[figures.len() / 2])
}

pub async fn connect(target: &Target, count: usize) -> Result<Vec<Connection>> {
    try_join_all((0..count).map(|_| target.connect())).await
}

/// Makes `count` things, on many connections at once.
pub async fn prepare<T>(
    target: &Target,
    count: usize,
    make: impl AsyncFn(&mut Connection, usize) -> Result<T>,
) -> Result<Vec<T>> {
    let (next, made) = (Cell::new(0), RefCell::new(Vec::with_capacity(count)));
    let work = async |mut connection: Connection| {
        while next.get() < count {
            let number = next.replace(next.get() + 1);
            let thing = make(&mut connection, number).await?;
            made.borrow_mut().push((number, thing));
        }
        anyhow::Ok(())
    };
    try_join_all(connect(target, CONNECTIONS.min(count)).await?.into_iter().map(work)).await?;
    let mut made = made.into_inner();
    made.sort_by_key(|(number, _)| *number);
    Ok(made.into_iter().map(|(_, thing)| thing).collect())
}

pub async fn measure(target: &Target, flow: &dyn Flow, pace: Pace, duration: Duration) -> Result<Sample> {
    Ok(record(target, flow, pace, duration).await?.0)
}

/// As [`measure`], with every latency, in nanoseconds.
pub async fn record(
    target: &Target,
    flow: &dyn Flow,
    pace: Pace,
    duration: Duration,
) -> Result<(Sample, Histogram<u32>)> {
    let connections = connect(target, CONNECTIONS).await?;
    let (turns, tickets) = (Cell::new(0), Semaphore::new(0));
    let (cpu_before, started) = (target.cpu_time()?, Instant::now());
    let work = async |mut connection: Connection| {
        while match pace {
            Pace::Flat => started.elapsed() < duration,
            Pace::Fixed(_) => tickets.acquire().await.map(|ticket| ticket.forget()).is_ok(),
        } {
            let turn = turns.replace(turns.get() + 1);
            if let Pace::Fixed(rate) = pace {
                connection.due = Some(started + Duration::from_secs_f64(turn as f64 / rate));
            }
            flow.step(&mut connection, turn).await?;
        }
        anyhow::Ok(connection.latencies)
    };
    // It spins, because the runtime's timer is no finer than a millisecond.
    let timetable = async {
        if let Pace::Fixed(rate) = pace {
            let (total, mut issued) = ((duration.as_secs_f64() * rate) as usize, 0);
            while turns.get() < total {
                let due = total.min((started.elapsed().as_secs_f64() * rate) as usize + 1);
                tickets.add_permits(due - std::mem::replace(&mut issued, due));
                tokio::task::yield_now().await;
            }
            tickets.close();
        }
        anyhow::Ok(())
    };
    let (parts, ()) = try_join(try_join_all(connections.into_iter().map(work)), timetable).await?;
    let elapsed = started.elapsed();
    // A fixed pace leaves the server time for its background work as it goes.
    let cpu =
        if let Pace::Flat = pace { target.settled_cpu_time()? } else { target.cpu_time()? } - cpu_before;
    let mut latencies = Histogram::new(2)?;
    parts.iter().try_for_each(|part| latencies.add(part))?;
    Ok((Sample::new(latencies.len(), &latencies, cpu, elapsed), latencies))
}

/// Measures each entrant in turn, round after round, so that the machine's moods touch them alike.
pub async fn interleave<const N: usize>(
    effort: crate::Effort,
    mut measure: impl AsyncFnMut(usize, Duration) -> Result<Sample>,
) -> Result<[Sample; N]> {
    let mut samples = [const { Vec::new() }; N];
    for round in 0..=effort.rounds {
        for (entrant, samples) in samples.iter_mut().enumerate() {
            // The first round warms up.
            let sample = measure(entrant, effort.duration() / if round == 0 { 2 } else { 1 }).await?;
            samples.extend((round > 0).then_some(sample));
        }
    }
    Ok(samples.map(|samples| Sample::median(&samples)))
}
