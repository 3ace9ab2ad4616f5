//! A server process with a data directory of its own, or three of them as a cluster.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::{Client, cluster, eventually, is_cluster};

pub(crate) const ADMIN_TOKEN: &str = "the-admin-token";
/// What these limit is counted by each node, so a test that sets one talks to a single node of a cluster.
const PER_NODE: [&str; 3] = ["rate_limits.enabled=true", "net.max_waiters=", "mailbox.fcm."];

/// The binary, with none of the caller's environment.
pub(crate) fn command(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_switchboard"));
    command.env_clear().args(arguments);
    command
}

/// Every file under `directory`.
pub(crate) fn files(directory: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

pub(crate) fn metric(node: &Client, series: &str) -> f64 {
    let (metrics, start) =
        (node.get("/metrics").bearer(ADMIN_TOKEN).send().text, format!("switchboard_{series} "));
    let value = metrics.lines().find_map(|line| line.strip_prefix(&start));
    value.unwrap_or_else(|| panic!("no {series} in {metrics}")).parse().unwrap()
}

pub(crate) struct Server {
    client: Client,
    nodes: Vec<Child>,
    pub(crate) home: TempDir,
    /// `KEY=VALUE` settings, or flags, for the next start.
    pub(crate) settings: Vec<String>,
    pub(crate) banner: String,
}

impl std::ops::Deref for Server {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Server {
    /// A server that has not been started. Rate limits are off unless `settings` turn them on.
    pub(crate) fn prepare(settings: &[&str]) -> Self {
        let variable = |name, default: &str| std::env::var(name).unwrap_or(default.into());
        let usual = [
            format!("cores={}", variable("TEST_CORES", "4")),
            format!("io={}", variable("TEST_IO", "auto")),
            format!("admin.token={ADMIN_TOKEN}"),
            "listen=127.0.0.1:0".into(),
            "rate_limits.enabled=false".into(),
            "storage.segment_bytes=131072".into(),
        ];
        // These tests are not about time, and must pass on a busy machine.
        let own = [
            format!("cluster.name=test-{:x}", rand::random::<u64>()),
            "cluster.lease_secs=60".into(),
            "cluster.timeout_secs=50".into(),
        ];
        let cluster = cluster::settings().map(|shared| [&shared[..], &own].concat()).unwrap_or_default();
        let settings =
            usual.into_iter().chain(cluster).chain(settings.iter().map(|&setting| setting.into())).collect();
        Self {
            client: Client::new(&[([127, 0, 0, 1], 0).into()]),
            nodes: Vec::new(),
            home: TempDir::new().unwrap(),
            settings,
            banner: String::new(),
        }
    }

    pub(crate) fn start(settings: &[&str]) -> Self {
        let mut server = Self::prepare(settings);
        server.run();
        server
    }

    /// One that comes back on the same port. Its loopback address is its own, so no other test takes the port meanwhile.
    pub(crate) fn start_at_fixed_address(settings: &[&str]) -> Self {
        let [a, b] = rand::random::<[u8; 2]>();
        let mut server = Self::start(&[&[&format!("listen=127.{a}.{b}.200:0")[..]], settings].concat());
        server.settings.push(format!("listen={}", server.address));
        server
    }

    pub(crate) fn data_dir(&self) -> PathBuf {
        self.home.path().join("data")
    }

    /// A command run beside the data directory, which is therefore the default one.
    pub(crate) fn tool(&self, arguments: &[&str]) -> Command {
        let mut command = command(arguments);
        command.current_dir(self.home.path());
        command
    }

    pub(crate) fn serve(&self) -> Command {
        let mut command = self.tool(&["serve"]);
        command.args(self.settings.iter().map(|setting| {
            if setting.starts_with("--") { setting.clone() } else { format!("--set={setting}") }
        }));
        command
    }

    pub(crate) fn run(&mut self) {
        if !is_cluster() {
            return self.run_command(self.serve());
        }
        for directory in ["data", "data-2", "data-3"] {
            let mut command = self.serve();
            command.args(["--data-dir", directory]);
            self.spawn(command);
        }
        let addresses: Vec<_> = (0..self.nodes.len()).map(|node| self.await_banner(node)).collect();
        // A move loses what is only in memory, such as challenges.
        let share = |address: &SocketAddr| metric(&Client::new(&[*address]), "cluster_partitions") as usize;
        eventually(|| {
            matches!(
                addresses.iter().map(share).collect::<Vec<_>>()[..],
                [86, 85, 85] | [85, 86, 85] | [85, 85, 86]
            )
        });
        // This asks every partition, so its reply shows that the node has heard of the last move.
        for address in &addresses {
            Client::new(&[*address]).get("/v1/admin/stats").bearer(ADMIN_TOKEN).send();
        }
        let is_per_node =
            self.settings.iter().any(|setting| PER_NODE.iter().any(|start| setting.starts_with(start)));
        self.client = Client::new(if is_per_node { &addresses[..1] } else { &addresses });
    }

    pub(crate) fn run_command(&mut self, command: Command) {
        self.spawn(command);
        self.client = Client::new(&[self.await_banner(0)]);
    }

    fn spawn(&mut self, mut command: Command) {
        let log =
            std::fs::File::options().create(true).append(true).open(self.home.path().join("log")).unwrap();
        self.nodes.push(command.stdout(Stdio::piped()).stderr(log).spawn().unwrap());
    }

    fn await_banner(&mut self, node: usize) -> SocketAddr {
        let lines = BufReader::new(self.nodes[node].stdout.take().unwrap()).lines().map(Result::unwrap);
        self.banner = lines.take_while(|line| !line.is_empty()).collect::<Vec<_>>().join("\n");
        let address = self.banner.lines().next().and_then(|line| line.split_once("://"));
        address.unwrap_or_else(|| panic!("it did not start: {}", self.log())).1.parse().unwrap()
    }

    pub(crate) fn log(&self) -> String {
        std::fs::read_to_string(self.home.path().join("log")).unwrap_or_default()
    }

    /// A thread of its own writes the log, so a line can come after the reply that it explains.
    #[track_caller]
    pub(crate) fn await_log(&self, text: &str) {
        eventually(|| self.log().contains(text));
    }

    pub(crate) fn pid(&self) -> u32 {
        self.nodes[0].id()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        self.nodes.iter().for_each(|node| kill_process(Pid::from_child(node), signal).unwrap());
    }

    /// How it ended. Of several nodes, one that failed counts.
    pub(crate) fn wait(&mut self) -> ExitStatus {
        self.nodes.drain(..).map(|mut node| node.wait().unwrap()).min_by_key(ExitStatus::success).unwrap()
    }

    pub(crate) fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.wait();
    }

    pub(crate) fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert!(self.wait().success(), "{}", self.log());
    }

    /// `kill -9`, and a start with another number of cores.
    pub(crate) fn crash(&mut self, cores: usize) {
        self.kill();
        self.settings.push(format!("cores={cores}"));
        self.run();
    }

    /// The data directory's files that hold these bytes.
    pub(crate) fn files_with(&self, wanted: &[u8]) -> Vec<PathBuf> {
        let holds = |path: &PathBuf| {
            std::fs::read(path).is_ok_and(|bytes| bytes.windows(wanted.len()).any(|window| window == wanted))
        };
        files(&self.data_dir()).into_iter().filter(holds).collect()
    }

    pub(crate) fn metrics(&self) -> String {
        self.get("/metrics").bearer(ADMIN_TOKEN).send().text
    }

    /// The value of one series, which is named without `switchboard_`.
    pub(crate) fn metric(&self, series: &str) -> f64 {
        metric(self, series)
    }

    /// As [`Server::metric`], added up over the nodes.
    pub(crate) fn total(&self, series: &str) -> f64 {
        self.each_node().map(|node| metric(&node, series)).sum()
    }

    pub(crate) fn descriptors(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/fd", self.pid())).unwrap().count()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if !self.nodes.is_empty() {
            self.kill();
        }
        if is_cluster() {
            cluster::delete(&self.settings);
        }
        if std::thread::panicking() {
            eprintln!("the server's log:\n{}", self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}
