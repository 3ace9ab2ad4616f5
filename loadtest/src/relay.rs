//! The relay beside a bare forwarder: CPU for a packet, and memory for a session. Also a ban's cost to the master.

#[path = "../../tests/server/harness/datagram.rs"]
mod datagram;

use anyhow::{Result, ensure};
use ed25519_dalek::SigningKey;
use uuid::Uuid;

use crate::Effort;
use crate::datagrams::Peers;
use crate::flows::{key, leases, seed};
use crate::http::{Connection, bearer, request};
use crate::measure::{interleave, prepare};
use crate::report::Report;
use crate::target::{ADMIN_TOKEN, Target};

const BANS: [usize; 2] = [1000, 12_000];

/// A relay whose sessions have both their peers.
struct Loaded {
    relay: Target,
    peers: Peers,
    sessions: Vec<Uuid>,
    kib_for_a_session: f64,
    _master: Target,
}

impl Loaded {
    async fn with(count: usize) -> Result<Self> {
        let master =
            Target::switchboard(1, &["leases.allow_private_endpoints=true", "leases.lease_ttl_secs=900"])?;
        let relay = Target::relay(&master)?;
        let requests = leases::requests(&master, count, 0).await?.requests;
        let lease = async |connection: &mut Connection, number: usize| {
            let reply = connection.call(&requests[number], 200).await?;
            let session: Uuid = reply.field("session_id", 0)?.parse()?;
            let present = |role: usize, field| {
                let key = SigningKey::from_bytes(&seed("user", (number + role) % count));
                anyhow::Ok(datagram::present(session, role as u8, &reply.field(field, 0)?, &key))
            };
            Ok((session, [present(0, "client_lease")?, present(1, "server_lease")?]))
        };
        let (sessions, proofs): (Vec<_>, Vec<_>) = prepare(&master, count, lease).await?.into_iter().unzip();
        let peers = Peers::of(&relay)?;
        // The buffers for datagrams are paid for once, by the first burst.
        peers.exchange(&vec![
            [datagram::header(datagram::PRESENT, Uuid::nil()), vec![0; 1200]].concat();
            1000
        ])?;
        let before = relay.megabytes()?.now;
        let replies = peers.exchange(proofs.as_flattened())?;
        ensure!(replies.iter().all(|reply| reply[2] == datagram::ACCEPTED), "a lease was refused");
        let kib_for_a_session = (relay.megabytes()?.now - before) * 1e6 / 1024.0 / count as f64;
        Ok(Self { relay, peers, sessions, kib_for_a_session, _master: master })
    }
}

pub async fn run(effort: Effort) -> Result<()> {
    let (forwarder, mut report) = (Target::forwarder()?, Report::default());
    for count in [100, 10_000] {
        let (loaded, mut sequences) = (Loaded::with(count).await?, vec![0; 2 * count]);
        let entrants = [(&loaded.relay, &loaded.peers), (&forwarder, &Peers::of(&forwarder)?)];
        let measure = async |at: usize, duration| {
            entrants[at].1.measure(entrants[at].0, 2 * count, duration, |peer, packet| {
                sequences[peer] += u64::from(at == 0);
                packet.extend(datagram::forward(loaded.sessions[peer / 2], sequences[peer], &[]));
            })
        };
        let samples @ [ours, bare] = interleave(effort, measure).await?;
        for (name, sample) in ["switchboard", "bare forwarder"].iter().zip(samples) {
            println!(
                "{name}, {count} sessions: {:.2} µs for a packet, {:.0} a second",
                sample.cpu, sample.per_second
            );
        }
        report.judge(
            &format!("A packet among {count} sessions, of the bare forwarder"),
            ours.cpu / bare.cpu,
            1.25,
        );
    }
    // So many that the allocator's own steps are lost in the sum.
    report.judge("An idle session, KiB", Loaded::with(50_000).await?.kib_for_a_session, 1.0);
    bans().await
}

/// The master's CPU for each of the last thousand bans, as the table reaches each size.
async fn bans() -> Result<()> {
    let (master, mut made) = (Target::switchboard(1, &[])?, 0);
    let add = async |first: usize, count| {
        let ban = async |connection: &mut Connection, number| {
            let id = leases::id(&key("banned", first + number)?);
            let body = format!(r#"{{"target_type":"user","target_id":"{id}"}}"#);
            connection
                .call(&request("POST", "/v1/admin/bans", &bearer(ADMIN_TOKEN), &body), 201)
                .await
                .map(drop)
        };
        prepare(&master, count, ban).await.map(drop)
    };
    for size in BANS {
        add(made, size - 1000 - made).await?;
        let before = master.settled_cpu_time()?;
        add(size - 1000, 1000).await?;
        println!("A ban, among {size}: {:.0} µs", (master.settled_cpu_time()? - before).as_secs_f64() * 1e3);
        made = size;
    }
    Ok(())
}
