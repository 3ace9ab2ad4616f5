//! The page at `/`, which says what is turned on. It holds only the program's own text.

/// Each service's setting, its name and what it is for.
const SERVICES: [(&str, &str, &str); 8] = [
    ("signaling", "Signaling", "Rooms in which two browsers set up a call"),
    ("turn", "STUN and TURN", "Connects those browsers across any network"),
    ("peerjs", "PeerJS", "For that library's client"),
    ("y_webrtc", "y-webrtc", "For shared Yjs documents"),
    ("gateway", "Gateway", "End-to-end encrypted group chat"),
    ("mailbox", "Mailbox", "Encrypted messages for devices that are offline"),
    ("leases", "Leases", "Relays for UDP between machines behind NATs"),
    ("parley", "Parley", "Rooms in which agents take signed turns"),
];

pub(super) fn page(enabled: &[&str]) -> String {
    let service = |(setting, name, purpose)| {
        let (state, label) = if enabled.contains(&setting) { ("open", "On") } else { ("idle", "Off") };
        format!(
            r#"<li><div><b>{name}</b><p>{purpose}</p></div><span class="pill" data-state="{state}">{label}</span></li>"#
        )
    };
    let demo = enabled.contains(&"signaling").then_some(("demo", "Demo", "Try a video call"));
    let others =
        [("admin", "Console", "For the operator"), ("openapi.json", "API", "Every route, in OpenAPI")];
    let link = |(path, name, purpose)| {
        format!(r#"<a class="card" href="{path}"><h2>{name}</h2><p>{purpose}</p></a>"#)
    };
    include_str!("index.html")
        .replace("<!-- links -->", &demo.into_iter().chain(others).map(link).collect::<String>())
        .replace("<!-- services -->", &SERVICES.map(service).concat())
}
