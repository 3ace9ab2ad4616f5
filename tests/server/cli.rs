//! The commands other than `serve`.

use std::process::Command;

use crate::harness::{Server, command, files};

/// Asserts that a command exits with 1 and says why.
#[track_caller]
pub(crate) fn fails(mut command: Command, reason: &str) -> String {
    let output = command.output().unwrap();
    let complaint = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.code() == Some(1) && complaint.contains(reason), "{complaint}");
    complaint
}

#[track_caller]
pub(crate) fn succeeds(mut command: Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn printed_settings_hide_secrets_and_can_be_read_back() {
    let mut print = command(&["config", "print", "--cores", "3", "--set", "admin.token=hunter2"]);
    print.env("ROOM_TTL_OPEN", "7").env("TURNSTILE_SECRET", "hunter2");
    let printed = succeeds(print);
    assert!(
        printed.contains("cores = 3")
            && printed.contains("room_ttl_open_secs = 7")
            && !printed.contains("hunter2")
    );
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, printed.replace("\"<hidden>\"", "\"filled in\"")).unwrap();
    assert_eq!(succeeds(command(&["config", "print", "--config", file.path().to_str().unwrap()])), printed);
    std::fs::write(&file, printed).unwrap();
    fails(command(&["config", "check", "--config", file.path().to_str().unwrap()]), "placeholder");
}

#[test]
fn bad_settings_are_refused_with_their_cause() {
    for (setting, reason) in [
        ("leases.token_ttl=5", "did you mean `leases.token_ttl_secs`"),
        ("leases.lease_ttl_secs=901", "at most 900"),
        ("cores=0", "from 1 to 256"),
        ("signaling.turnstile.url=http://verifier.example", "https://"),
        ("signaling.jwt.jwks_file=/nowhere/keys.json", "/nowhere/keys.json"),
    ] {
        fails(command(&["config", "check", "--set", setting]), reason);
    }
    fails(Server::prepare(&["--dev", "listen=0.0.0.0:0"]).serve(), "loopback");
}

#[test]
fn keys_are_private_and_never_silently_made_again() {
    use std::os::unix::fs::PermissionsExt;
    let mut server = Server::prepare(&[]);
    fails(server.tool(&["keys", "rotate"]), "does not exist");
    server.run();
    server.stop();
    let path = server.data_dir().join("keys.json");
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    std::fs::write(&path, "{").unwrap();
    fails(server.serve(), "damaged");
    std::fs::remove_file(&path).unwrap();
    fails(server.serve(), "missing");
}

#[test]
fn another_installations_keys_are_refused_and_a_lost_store_is_pointed_out() {
    let [mut server, other] = [(); 2].map(|()| Server::start(&[]));
    let path = server.data_dir().join("keys.json");
    let (own, signer) = (std::fs::read(&path).unwrap(), server.get("/.well-known/wavry-id").send().json);
    succeeds(server.tool(&["data", "backup", "--to", "copy"]));
    for keys in [&path, &server.home.path().join("copy/keys.json")] {
        // The running server must never read half a file.
        let draft = keys.with_extension("draft");
        std::fs::copy(other.data_dir().join("keys.json"), &draft).unwrap();
        std::fs::rename(draft, keys).unwrap();
    }
    server.await_log("does not match");
    assert_eq!(server.get("/.well-known/wavry-id").send().json, signer);
    server.stop();
    let mut verify = server.tool(&["data", "verify"]);
    verify.env("SWITCHBOARD_DATA_DIR", "");
    for command in
        [server.serve(), verify, server.tool(&["data", "restore", "--from", "copy", "--data-dir", "new"])]
    {
        fails(command, "keys.json does not match");
    }
    std::fs::write(&path, own).unwrap();
    let binding = server.data_dir().join("store/installation.json");
    for path in files(&server.data_dir().join("store")).iter().filter(|path| **path != binding) {
        std::fs::remove_file(path).unwrap();
    }
    fails(server.serve(), "has lost its manifest");
    for (text, reason) in [("", "installation.json is damaged"), (r#"{"format":2,"id":""}"#, "has format 2")]
    {
        std::fs::write(&binding, text).unwrap();
        fails(server.serve(), reason);
    }
    std::fs::remove_file(binding).unwrap();
    assert!(!server.log().contains("starting with no data"));
    server.run();
    server.await_log("starting with no data");
}
