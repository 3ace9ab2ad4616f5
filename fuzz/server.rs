//! A server on a thread of this process.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use serde_json::Value;

/// A server that takes longer has hung.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

/// Runs a command on a thread of its own.
pub(crate) fn spawn(arguments: Vec<String>) {
    std::thread::spawn(|| {
        switchboard::cli::main_with(
            ["switchboard".into()].into_iter().chain(arguments.into_iter().map(Into::into)),
        );
        // It has been told to stop, or could not start.
        std::process::exit(1);
    });
}

pub(crate) struct Server {
    pub(crate) address: SocketAddr,
    agent: ureq::Agent,
}

impl Server {
    pub(crate) fn start(settings: &[&str]) -> Self {
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let (listen, data) = (
            format!("listen={address}"),
            format!("data_dir={}", tempfile::tempdir().unwrap().keep().display()),
        );
        let usual =
            [&listen, &data, "cores=1", "rate_limits.enabled=false", "admin.token=admin", "log.level=error"];
        let settings = usual.iter().chain(settings).map(|setting| format!("--set={setting}"));
        spawn(["serve".into()].into_iter().chain(settings).collect());
        while TcpStream::connect(address).is_err() {
            std::thread::sleep(Duration::from_millis(20));
        }
        Self {
            address,
            agent: ureq::Agent::config_builder()
                .http_status_as_error(false)
                .proxy(None)
                .timeout_global(Some(PATIENCE))
                .build()
                .into(),
        }
    }

    /// The status and the body. `credential` goes in the header of every protocol.
    pub(crate) fn call(&self, route: &str, credential: &str, body: impl AsRef<[u8]>) -> (u16, Value) {
        let (method, path) = route.split_once(' ').unwrap();
        let request = ureq::http::Request::builder()
            .method(method)
            .uri(format!("http://{}{path}", self.address))
            .header("authorization", format!("Bearer {credential}"))
            .header("x-access-token", credential)
            .header("x-agent-pubkey", credential);
        let request = self
            .agent
            .configure_request(request.body(body.as_ref()).unwrap())
            .allow_non_standard_methods(true)
            .build();
        let mut response = self.agent.run(request).unwrap();
        let (status, body) = (response.status().as_u16(), response.body_mut().read_to_vec().unwrap());
        assert!(status < 500 || status == 503, "{route} got {status}");
        (status, if body.is_empty() { Value::Null } else { serde_json::from_slice(&body).unwrap() })
    }

    /// The string at `pointer` in the reply.
    pub(crate) fn get(&self, route: &str, credential: &str, body: Value, pointer: &str) -> String {
        let (_, reply) = self.call(route, credential, body.to_string());
        reply.pointer(pointer).and_then(Value::as_str).unwrap_or_else(|| panic!("{route}: {reply}")).into()
    }
}
