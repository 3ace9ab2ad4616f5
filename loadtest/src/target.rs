//! The servers under test: each a process on one CPU, with the generator on another.

use std::cell::Cell;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::time::ClockId;
use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use tempfile::TempDir;
use tokio_rustls::TlsConnector;

use crate::http::{Connection, bearer, request};
use crate::tls::certify;

pub const ADMIN_TOKEN: &str = "loadtest";
pub const TURN_SECRET: &str = "loadtest";
/// Longer than the server waits between looks at whether to compact.
const QUIET: Duration = Duration::from_millis(120);
const MAX_SETTLING: Duration = Duration::from_secs(10);

/// The servers' CPU, then the generator's.
static CPUS: OnceLock<[usize; 2]> = OnceLock::new();

pub fn pin_generator() -> Result<()> {
    let allowed = sched_getaffinity(None)?;
    let cpus: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect();
    ensure!(cpus.len() >= 2, "two CPUs are needed");
    let mut own = CpuSet::new();
    own.set(CPUS.get_or_init(|| [cpus[0], cpus[cpus.len() - 1]])[1]);
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;
    Ok(sched_setaffinity(None, &own)?)
}

/// Runs `work` where the servers run, since two CPUs of a virtual machine are seldom as fast as each other.
pub fn on_servers_cpu<T>(work: impl FnOnce() -> T) -> Result<T> {
    let (own, mut theirs) = (sched_getaffinity(None)?, CpuSet::new());
    theirs.set(CPUS.get().context("the generator is pinned first")?[0]);
    sched_setaffinity(None, &theirs)?;
    let outcome = work();
    Ok(sched_setaffinity(None, &own).map(|()| outcome)?)
}

/// A folder on a real disk. The usual temporary folder may be in memory, where `fsync` is free.
pub fn scratch() -> Result<TempDir> {
    Ok(TempDir::new_in(beside_us(".")?)?)
}

pub fn beside_us(name: &str) -> Result<PathBuf> {
    Ok(std::env::current_exe()?.with_file_name(name))
}

/// The build of switchboard that is measured.
pub fn program() -> Result<PathBuf> {
    std::env::var_os("SWITCHBOARD").map_or_else(|| beside_us("switchboard"), |path| Ok(path.into()))
}

/// The most resident memory that `data backup` takes for the data in `directory`. It is sampled, and only ever rises.
pub fn backup_megabytes(directory: &Path) -> Result<f64> {
    let (copy, mut command, mut peak) = (scratch()?, Command::new(program()?), 0.0);
    command.args(["data", "backup", "--data-dir"]).arg(directory).arg("--to").arg(copy.path());
    let mut backup = command.stdout(Stdio::null()).spawn()?;
    while let Ok(memory) = Memory::of(&backup) {
        peak = memory.peak;
        std::thread::sleep(Duration::from_millis(1));
    }
    ensure!(backup.wait()?.success(), "the backup failed");
    Ok(peak)
}

/// How many partitions a node's metrics say that it serves.
fn share(metrics: &str) -> &str {
    metrics.lines().find_map(|line| line.strip_prefix("switchboard_cluster_partitions ")).unwrap_or_default()
}

fn free_address() -> Result<SocketAddr> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?)
}

/// Resident memory, in millions of bytes.
pub struct Memory {
    pub now: f64,
    pub peak: f64,
}

impl Memory {
    fn of(process: &Child) -> Result<Self> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", process.id()))?;
        let field = |name| {
            let kib = status
                .lines()
                .find_map(|line| line.strip_prefix(name)?.trim_end_matches("kB").trim().parse::<f64>().ok());
            kib.map(|kib| kib * 1024.0 / 1e6).context("the process has ended")
        };
        Ok(Self { now: field("VmRSS:")?, peak: field("VmHWM:")? })
    }
}

pub struct Target {
    pub address: SocketAddr,
    /// It answers everything alike, so its replies cannot be checked or used.
    pub is_constant: bool,
    /// Where it takes WebSockets, if that is somewhere else.
    pub websocket: Option<SocketAddr>,
    tls: Option<TlsConnector>,
    child: Child,
    /// In a cluster, the other nodes, and the NATS servers.
    peers: Vec<Target>,
    nats: Vec<Target>,
    connections: Cell<usize>,
    _home: Option<TempDir>,
}

impl Target {
    fn spawn(cpus: usize, program: &Path, arguments: &[String], address: SocketAddr) -> Result<Self> {
        let cpus: Vec<_> = CPUS.get().context("the generator is pinned first")?[..cpus]
            .iter()
            .map(usize::to_string)
            .collect();
        let mut command = Command::new("taskset");
        command.args(["-c", &cpus.join(",")]).arg(program).args(arguments).stdout(Stdio::null());
        let (child, (peers, nats, connections)) = (command.spawn()?, Default::default());
        let mut target = Self {
            address,
            is_constant: false,
            websocket: None,
            tls: None,
            child,
            peers,
            nats,
            connections,
            _home: None,
        };
        let started = Instant::now();
        while TcpStream::connect(address).is_err() {
            ensure!(
                target.child.try_wait()?.is_none() && started.elapsed().as_secs() < 60,
                "{} did not start",
                program.display()
            );
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(target)
    }

    fn owning(mut self, home: TempDir) -> Self {
        self._home = Some(home);
        self
    }

    /// switchboard on the data in `directory`. Only limits, lifetimes and the gateway's sign-in differ from the defaults.
    pub fn switchboard_in(directory: &Path, cores: usize, settings: &[&str]) -> Result<Self> {
        Self::switchboard_capped(directory, cores, "unlimited", settings)
    }

    /// The same, where allocating past `bytes` fails, which ends the process.
    pub fn switchboard_within(bytes: u64, settings: &[&str]) -> Result<Self> {
        let home = scratch()?;
        Ok(Self::switchboard_capped(home.path(), 1, &bytes.to_string(), settings)?.owning(home))
    }

    pub fn switchboard_capped(
        directory: &Path,
        cores: usize,
        bytes: &str,
        settings: &[&str],
    ) -> Result<Self> {
        Self::serve(&program()?, directory, cores, bytes, settings)
    }

    /// The switchboard at `program`, with one core. With an ALPN `protocol`, it has TLS.
    pub fn build(program: &Path, protocol: Option<&str>) -> Result<Self> {
        let home = scratch()?;
        let tls = protocol.map(|protocol| certify(home.path(), protocol)).transpose()?;
        let files = ["cert", "key"].map(|name| format!("tls.{name}={}/{name}.pem", home.path().display()));
        let settings = if tls.is_some() { &[&*files[0], &*files[1]][..] } else { &[] };
        let mut server = Self::serve(program, home.path(), 1, "unlimited", settings)?.owning(home);
        server.tls = tls;
        Ok(server)
    }

    fn serve(program: &Path, directory: &Path, cores: usize, bytes: &str, settings: &[&str]) -> Result<Self> {
        let address = free_address()?;
        let usual = [
            format!("listen={address}"),
            format!("data_dir={}", directory.display()),
            format!("admin.token={ADMIN_TOKEN}"),
            "log.level=error".into(),
            "rate_limits.enabled=false".into(),
            "signaling.room_ttl_joined_secs=3600".into(),
            "signaling.room_ttl_closed_secs=1".into(),
            "leases.heartbeat_secs=3600".into(),
            "gateway.heartbeat_secs=3600".into(),
            "gateway.auth=open".into(),
            "net.allowed_origins=https://game.example".into(),
        ];
        let settings = usual
            .iter()
            .map(String::as_str)
            .chain(settings.iter().copied())
            .map(|setting| format!("--set={setting}"));
        let start = [format!("--data={bytes}"), program.display().to_string(), "serve".into()];
        Self::spawn(
            cores,
            Path::new("prlimit"),
            &start.into_iter().chain(settings).collect::<Vec<_>>(),
            address,
        )
    }

    pub fn switchboard(cores: usize, settings: &[&str]) -> Result<Self> {
        let home = scratch()?;
        Ok(Self::switchboard_in(home.path(), cores, settings)?.owning(home))
    }

    /// `switchboard relay` with one core. It has its metrics on the same port number.
    pub fn relay(master: &Self) -> Result<Self> {
        let (home, address) = (scratch()?, free_address()?);
        let arguments = [
            "relay".into(),
            format!("--master=http://{}", master.address),
            format!("--listen={address}"),
            format!("--metrics-listen={address}"),
            format!("--data-dir={}", home.path().display()),
            "--max-sessions=100000".into(),
        ];
        let relay = Self::spawn(1, &program()?, &arguments, address)?;
        // It listens a little before it has registered.
        std::thread::sleep(Duration::from_secs(1));
        Ok(relay.owning(home))
    }

    /// One nginx process that answers everything with a small constant. With an ALPN `protocol`, it has TLS.
    pub fn nginx(protocol: Option<&str>) -> Result<Self> {
        let (home, address) = (scratch()?, free_address()?);
        let tls = protocol.map(|protocol| certify(home.path(), protocol)).transpose()?;
        let secure = protocol.map_or(
            "",
            |_| "ssl http2; ssl_protocols TLSv1.3; ssl_certificate cert.pem; ssl_certificate_key key.pem",
        );
        let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path .;"))
            .concat();
        let config = format!(
            "daemon off; master_process off; pid pid; events {{ worker_connections 4096; }}
             http {{ access_log off; keepalive_requests 1000000000; keepalive_timeout 600; {paths}
                     server {{ listen {address} backlog=4096 {secure}; default_type application/json; return 200 '{{\"ok\":true}}'; }} }}"
        );
        std::fs::write(home.path().join("nginx.conf"), config)?;
        let arguments =
            ["-p", &home.path().display().to_string(), "-c", "nginx.conf", "-e", "stderr"].map(String::from);
        let mut nginx = Self::spawn(1, Path::new("nginx"), &arguments, address)?;
        (nginx.is_constant, nginx.tls) = (true, tls);
        Ok(nginx.owning(home))
    }

    pub fn baseline() -> Result<Self> {
        let address = free_address()?;
        Self::spawn(1, &beside_us("baseline")?, &[address.to_string()], address)
    }

    /// The server of npm's `peer` or `y-webrtc`, as `npm ci` has installed it in `tests/interop`.
    pub fn node(package: &str) -> Result<Self> {
        let (address, root) =
            (free_address()?, concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/interop/node_modules"));
        let port = address.port();
        let start = match package {
            "peer" => format!(
                "(await import('{root}/peer/dist/module.mjs')).PeerServer({{host: '127.0.0.1', port: {port}, concurrent_limit: 1e6, alive_timeout: 1e7}})"
            ),
            // It has no setting for its address, and closes a client that has not answered a ping in 30 s.
            _ => format!(
                "const {{ Server }} = await import('node:http'), {{ listen }} = Server.prototype;
                 Server.prototype.listen = function () {{ return listen.call(this, {port}, '127.0.0.1') }};
                 globalThis.setInterval = () => {{}};
                 await import('{root}/y-webrtc/bin/server.js')"
            ),
        };
        Self::spawn(1, Path::new("node"), &["--input-type=module".into(), "-e".into(), start], address)
    }

    /// A bare loop for TCP, in one of its modes, with a thread on each of `cores`.
    pub fn bare(mode: &str, cores: usize) -> Result<Self> {
        let address = free_address()?;
        Self::spawn(cores, &beside_us("bare")?, &[address.to_string(), mode.into()], address)
    }

    /// A bare loop that forwards datagrams.
    pub fn forwarder() -> Result<Self> {
        let address = free_address()?;
        Self::spawn(1, &beside_us("forwarder")?, &[address.to_string()], address)
    }

    /// coturn with one relay thread, on loopback alone.
    pub fn coturn() -> Result<Self> {
        let (home, address) = (scratch()?, free_address()?);
        let (port, directory) = (address.port(), home.path().display());
        let flags = format!(
            "-n --no-cli --no-tls --no-dtls --no-rfc5780 --relay-threads=1 --listening-ip=127.0.0.1 --relay-ip=127.0.0.1 \
             --listening-port={port} --allow-loopback-peers --realm=turn --use-auth-secret --static-auth-secret={TURN_SECRET}"
        );
        let files = ["log-file", "pidfile", "db"].map(|flag| format!("--{flag}={directory}/{flag}"));
        let arguments: Vec<_> = flags.split_whitespace().map(String::from).chain(files).collect();
        let coturn = Self::spawn(1, Path::new("turnserver"), &arguments, address)?;
        // It listens on TCP a little before it is ready for UDP.
        std::thread::sleep(Duration::from_secs(2));
        Ok(coturn.owning(home))
    }

    /// NATS with JetStream on files, and otherwise as it comes.
    pub fn nats() -> Result<Self> {
        let (home, address, websocket) = (scratch()?, free_address()?, free_address()?);
        let (config, directory) = (home.path().join("nats.conf"), home.path().display());
        std::fs::write(
            &config,
            format!(
                "listen: \"{address}\"\nlog_file: \"{directory}/log\"\njetstream {{ store_dir: \"{directory}\" }}\n\
             websocket {{ listen: \"{websocket}\", no_tls: true }}\n"
            ),
        )?;
        let mut nats =
            Self::spawn(1, Path::new("nats-server"), &["-c".into(), config.display().to_string()], address)?;
        nats.websocket = Some(websocket);
        Ok(nats.owning(home))
    }

    /// Nodes on three NATS servers with the configuration in `deploy/`, all on the one CPU.
    pub async fn cluster(nodes: usize) -> Result<Self> {
        let addresses = (0..6).map(|_| free_address()).collect::<Result<Vec<_>>>()?;
        let (clients, routes) = addresses.split_at(3);
        let start = |number: usize| {
            let (home, shipped) = (scratch()?, include_str!("../../deploy/nats.conf"));
            let mut config = shipped
                .replace("nats-1", &format!("nats-{number}"))
                .replace("/var/lib/nats", &format!("{:?}", home.path()))
                .replace("listen: 10.0.0.1:4222", &format!("listen: {}", clients[number]))
                .replace("listen: 10.0.0.1:6222", &format!("listen: {}", routes[number]));
            for (peer, route) in (1..).zip(routes) {
                config = config.replace(&format!("10.0.0.{peer}:6222"), &route.to_string());
            }
            let [path, log] = ["nats.conf", "log"].map(|name| home.path().join(name).display().to_string());
            std::fs::write(&path, config)?;
            Ok(Self::spawn(
                1,
                Path::new("nats-server"),
                &["-c".into(), path, "-l".into(), log],
                clients[number],
            )?
            .owning(home))
        };
        let nats = (0..3).map(start).collect::<Result<_>>()?;
        let url = format!(
            "cluster.nats_url={}",
            Vec::from_iter(clients.iter().map(SocketAddr::to_string)).join(",")
        );
        let settings = [
            &url,
            "cluster.user=switchboard",
            "cluster.password=change-this-password",
            "cluster.timeout_secs=30",
        ];
        let mut cluster = Self::switchboard(1, &settings)?;
        (cluster.peers, cluster.nats) =
            ((1..nodes).map(|_| Self::switchboard(1, &settings)).collect::<Result<_>>()?, nats);
        let (metrics, started) = (request("GET", "/metrics", &bearer(ADMIN_TOKEN), ""), Instant::now());
        for node in cluster.peers.iter().chain([&cluster]) {
            let mut connection = node.connect_to(node.address).await?;
            let shares = [256 / nodes, 256_usize.div_ceil(nodes)].map(|count| count.to_string());
            while !shares.contains(&share(connection.exchange(&metrics).await?.1).into()) {
                ensure!(started.elapsed().as_secs() < 60, "the cluster did not settle");
                std::thread::sleep(Duration::from_millis(100));
            }
        }
        Ok(cluster)
    }

    pub fn kill_a_peer(&mut self) {
        self.peers.pop();
    }

    pub async fn connect(&self) -> Result<Connection> {
        self.connect_to(self.next_address()).await
    }

    pub async fn connect_to(&self, address: SocketAddr) -> Result<Connection> {
        Connection::new(tokio::net::TcpStream::connect(address).await?, self.tls.as_ref(), self.is_constant)
            .await
    }

    /// From another of loopback's addresses.
    pub async fn connect_from(&self, source: Ipv4Addr) -> Result<Connection> {
        let socket = tokio::net::TcpSocket::new_v4()?;
        socket.bind((source, 0).into())?;
        Connection::new(socket.connect(self.address).await?, None, self.is_constant).await
    }

    /// Where the next connection goes: in a cluster, to each node in turn.
    pub fn next_address(&self) -> SocketAddr {
        let turn = self.connections.replace(self.connections.get() + 1) % (self.peers.len() + 1);
        self.peers.get(turn).unwrap_or(self).address
    }

    pub fn megabytes(&self) -> Result<Memory> {
        Memory::of(&self.child)
    }

    /// User and system time of all its threads, the ring's kernel workers among them.
    pub fn cpu_time(&self) -> Result<Duration> {
        let own: Duration =
            ClockId::pid_cpu_clock_id(nix::unistd::Pid::from_raw(self.child.id() as i32))?.now()?.into();
        Ok(own + self.peers.iter().map(Self::cpu_time).sum::<Result<Duration>>()? + self.nats_cpu_time()?)
    }

    /// The part of a cluster's that is NATS's.
    pub fn nats_cpu_time(&self) -> Result<Duration> {
        self.nats.iter().map(Self::cpu_time).sum()
    }

    /// Its CPU time once it has gone quiet, so that work that it put off, such as compaction, counts.
    pub fn settled_cpu_time(&self) -> Result<Duration> {
        let (started, mut before) = (Instant::now(), self.cpu_time()?);
        loop {
            std::thread::sleep(QUIET);
            let now = self.cpu_time()?;
            if now - std::mem::replace(&mut before, now) < QUIET / 10 || started.elapsed() > MAX_SETTLING {
                return Ok(now);
            }
        }
    }

    pub fn stop(mut self) -> Result<()> {
        kill_process(Pid::from_child(&self.child), Signal::TERM)?;
        ensure!(self.child.wait()?.success(), "the server did not stop cleanly");
        Ok(())
    }
}

impl Drop for Target {
    fn drop(&mut self) {
        // An instrumented server writes its profile as it exits.
        let is_profiled = std::env::var_os("LLVM_PROFILE_FILE").is_some();
        if let Ok(None) = self.child.try_wait() {
            let _ = kill_process(
                Pid::from_child(&self.child),
                if is_profiled { Signal::TERM } else { Signal::KILL },
            );
            let _ = self.child.wait();
        }
    }
}
