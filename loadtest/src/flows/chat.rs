//! Sending and fan-out, on the gateway and on NATS alike.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use futures_util::future::try_join_all;
use hdrhistogram::Histogram;

use crate::http::{Body, Connection, bearer, request};
use crate::measure::Sample;
use crate::pipe::Pipe;
use crate::target::Target;

const IN_FLIGHT: usize = 32;
/// How many messages are published before every subscriber is read.
const BURST: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Gateway,
    Nats,
}

/// A connection that sends to one topic, or is subscribed to it.
pub struct Member {
    pipe: Pipe,
    dialect: Dialect,
    topic: String,
    sent: usize,
    acknowledged: usize,
    delivered: usize,
    pongs: usize,
}

/// Creates a conversation of the users `u0` and onwards.
pub async fn create(connection: &mut Connection, topic: &str, users: std::ops::Range<usize>) -> Result<()> {
    let start = request(
        "POST",
        "/v1/session/start",
        "",
        &format!(r#"{{"auth_token":"owner-{topic}","device_id":"d"}}"#),
    );
    let token = connection.call(&start, 200).await?.field("session_token", 0)?;
    let members: Vec<_> = users.map(|user| format!("u{user}")).collect();
    let body = serde_json::json!({"conv_id": topic, "members": members}).to_string();
    connection
        .call(&request("POST", "/v1/rooms/create", &bearer(&token), &body), 200)
        .await
        .map(drop::<Body<'_>>)
}

impl Member {
    /// NATS is given its cheaper plain TCP, except for subscribers.
    pub async fn join(
        target: &Target,
        dialect: Dialect,
        topic: &str,
        user: usize,
        subscribes: bool,
    ) -> Result<Self> {
        let mut pipe = match (dialect, target.websocket) {
            (Dialect::Nats, Some(address)) if subscribes => Pipe::websocket(address, "/").await?,
            (Dialect::Nats, _) => Pipe::tcp(target.address).await?,
            (Dialect::Gateway, _) => Pipe::websocket(target.next_address(), "/v1/ws").await?,
        };
        if dialect == Dialect::Gateway {
            pipe.queue(&format!(
                r#"{{"v":1,"t":"session.start","body":{{"auth_token":"u{user}","device_id":"d"}}}}"#
            ));
            if subscribes {
                pipe.queue(&format!(r#"{{"v":1,"t":"conv.subscribe","body":{{"conv_id":"{topic}"}}}}"#));
            }
            pipe.queue(r#"{"v":1,"t":"ping"}"#);
        } else {
            let subject = if subscribes { topic.into() } else { format!("acks.{topic}") };
            pipe.queue(&format!("CONNECT {{\"verbose\":false}}\r\nSUB {subject} 1\r\n"));
            if topic == "stored.0" {
                let stream = r#"{"name":"S","subjects":["stored.*"],"storage":"file"}"#;
                pipe.queue(&format!(
                    "PUB $JS.API.STREAM.CREATE.S {subject} {}\r\n{stream}\r\n",
                    stream.len()
                ));
            } else {
                pipe.queue("PING\r\n");
            }
        }
        let mut member =
            Self { pipe, dialect, topic: topic.into(), sent: 0, acknowledged: 0, delivered: 0, pongs: 0 };
        while member.pongs == 0 {
            member.exchange().await?;
        }
        Ok(member)
    }

    /// Queues a message of `size` bytes. The gateway gets them in base64, and NATS bare.
    fn publish(&mut self, size: usize) {
        let Self { topic, sent, .. } = self;
        *sent += 1;
        self.pipe.queue(&match self.dialect {
            Dialect::Gateway => {
                let env = base64_simd::STANDARD.encode_to_string(vec![0; size]);
                format!(r#"{{"v":1,"t":"conv.send","body":{{"conv_id":"{topic}","msg_id":"m{sent}","env":"{env}"}}}}"#)
            }
            Dialect::Nats if topic.starts_with("stored.") => format!("PUB {topic} acks.{topic} {size}\r\n{}\r\n", "A".repeat(size)),
            Dialect::Nats => format!("PUB {topic} {size}\r\n{}\r\n", "A".repeat(size)),
        });
    }

    /// Counts what comes. Anything unexpected is an error, as is an event out of its order.
    async fn exchange(&mut self) -> Result<()> {
        let (Self { pipe, acknowledged, delivered, pongs, .. }, mut pings) = (self, 0);
        let take = |line: &str| {
            let kind = line.strip_prefix(r#"{"v":1,"t":""#).and_then(|rest| rest.split_once('"'));
            let seq = || line.split_once(r#""seq":"#)?.1.split(',').next()?.parse().ok();
            match kind.map_or(line, |(kind, _)| kind) {
                "conv.acked" if seq() == Some(*acknowledged + 1) => *acknowledged += 1,
                "conv.event" if seq() == Some(*delivered + 1) => *delivered += 1,
                "session.ready" => {}
                "pong" | "PONG" => *pongs += 1,
                "PING" => pings += 1,
                _ if line.starts_with("MSG ") || line.starts_with("INFO ") => {}
                _ if line.starts_with("AAAA") => *delivered += 1,
                _ if line.starts_with(r#"{"stream":"S""#) => *acknowledged += 1,
                _ if line.contains(r#""did_create":true"#) => *pongs += 1,
                _ => bail!("unexpected: {line}"),
            }
            Ok(())
        };
        pipe.exchange(take).await?;
        (0..pings).for_each(|_| pipe.queue("PONG\r\n"));
        Ok(())
    }

    /// Keeps sends in flight for as long as `may_send`, and then waits for their acknowledgements.
    pub async fn send(
        &mut self,
        size: usize,
        may_send: impl Fn(usize) -> bool,
        mut record: impl FnMut(Duration),
    ) -> Result<()> {
        let mut sent_at = VecDeque::new();
        loop {
            while sent_at.len() < IN_FLIGHT && may_send(self.sent) {
                self.publish(size);
                sent_at.push_back(Instant::now());
            }
            if sent_at.is_empty() {
                return Ok(());
            }
            self.exchange().await?;
            sent_at
                .drain(..sent_at.len() - (self.sent - self.acknowledged))
                .for_each(|at| record(at.elapsed()));
        }
    }

    pub async fn receive(&mut self, in_all: usize) -> Result<()> {
        while self.delivered < in_all {
            self.exchange().await?;
        }
        Ok(())
    }
}

/// `count` members, each with a stored topic of its own.
pub async fn senders(target: &Target, dialect: Dialect, count: usize) -> Result<Vec<Member>> {
    let mut members = Vec::new();
    for user in 0..count {
        let topic = format!("stored.{user}");
        if dialect == Dialect::Gateway {
            create(&mut target.connect().await?, &topic, user..user + 1).await?;
        }
        members.push(Member::join(target, dialect, &topic, user, false).await?);
    }
    Ok(members)
}

/// A publisher, and then `count` subscribers.
pub async fn audience(target: &Target, dialect: Dialect, count: usize) -> Result<Vec<Member>> {
    if dialect == Dialect::Gateway {
        create(&mut target.connect().await?, "all", 0..count + 1).await?;
    }
    let mut members = Vec::new();
    for user in 0..=count {
        members.push(Member::join(target, dialect, "all", user, user > 0).await?);
    }
    Ok(members)
}

/// Runs `work`, which is given a way to record an operation's latency.
async fn sample(target: &Target, work: impl AsyncFnOnce(&dyn Fn(Duration)) -> Result<()>) -> Result<Sample> {
    let (latencies, count) = (RefCell::new(Histogram::new_with_max(60_000_000_000, 2)?), Cell::new(0));
    let (cpu, started) = (target.cpu_time()?, Instant::now());
    work(&|latency| {
        latencies.borrow_mut().saturating_record(latency.as_nanos() as u64);
        count.update(|count| count + 1);
    })
    .await?;
    let elapsed = started.elapsed();
    Ok(Sample::new(count.get(), &latencies.into_inner(), target.settled_cpu_time()? - cpu, elapsed))
}

/// An operation is one acknowledged send.
pub async fn measure_sends(target: &Target, senders: &mut [Member], duration: Duration) -> Result<Sample> {
    let until = Instant::now() + duration;
    sample(target, async |record| {
        try_join_all(senders.iter_mut().map(|member| member.send(256, |_| Instant::now() < until, record)))
            .await
            .map(drop)
    })
    .await
}

/// An operation is one delivery.
pub async fn measure_fan_out(target: &Target, audience: &mut [Member], duration: Duration) -> Result<Sample> {
    let (until, (publisher, subscribers)) = (Instant::now() + duration, audience.split_at_mut(1));
    let publisher = &mut publisher[0];
    sample(target, async |record| {
        while Instant::now() < until {
            let started = Instant::now();
            (0..BURST).for_each(|_| publisher.publish(256));
            publisher.pipe.flush().await?;
            for subscriber in &mut *subscribers {
                subscriber.receive(publisher.sent).await?;
                (0..BURST).for_each(|_| record(started.elapsed()));
            }
            while publisher.dialect == Dialect::Gateway && publisher.acknowledged < publisher.sent {
                publisher.exchange().await?;
            }
        }
        Ok(())
    })
    .await
}
