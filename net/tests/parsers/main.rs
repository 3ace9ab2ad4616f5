//! The direct path and hyper find the same requests, and the same ends, in any bytes.

#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

mod both;

use std::sync::LazyLock;

use proptest::prelude::*;
use proptest::sample::select;
use switchboard_net as net;

use self::both::{Server, through_hyper};

static SERVER: LazyLock<Server> = LazyLock::new(Server::start);

const METHODS: &[&str] =
    &["GET", "GET", "POST", "POST", "PUT", "HEAD", "OPTIONS", "get", "PATCH", "CONNECT", "G T", ""];
const TARGETS: &[&str] = &[
    "/",
    "/a/b?c=d&e",
    "/a?",
    "/%41%",
    "//a",
    "/a?b?c",
    "/a#b",
    "/{a}",
    "/é",
    "*",
    "http://h/p?q",
    "h:1",
    "/a\"",
    "/ a",
];
const VERSIONS: &[&str] =
    &["HTTP/1.1", "HTTP/1.1", "HTTP/1.1", "HTTP/1.1", "HTTP/1.1", "HTTP/1.0", "HTTP/1.2", "HTTP/1.1 "];
const LINE_ENDS: &[&str] = &["\r\n", "\r\n", "\r\n", "\n"];
const USUAL_HEADERS: &[&str] =
    &["Host: a", "x-a: 1", "X-A:\t2 ", "Empty:", "X: é", "Connection: keep-alive", "Content-Length: 5"];
const ODD_HEADERS: &[&str] = &[
    "Content-Length: 0",
    "content-length:005",
    "Content-Length: 6",
    "Content-Length: 5, 5",
    "Content-Length: +5",
    "Content-Length: -1",
    "Content-Length: 0x5",
    "Content-Length:",
    "Content-Length: 18446744073709551621",
    "Content-Length : 5",
    "Content_Length: 5",
    "Transfer-Encoding: chunked",
    "Transfer-Encoding: gzip, Chunked",
    "Transfer-Encoding: chunked, gzip",
    "Transfer-Encoding:\x0bchunked",
    " Transfer-Encoding: chunked",
    "Connection: close",
    "Connection: x,\tClose",
    "Connection: close, é",
    "Connection: closed",
    "Expect: 100-continue",
    "Upgrade: websocket",
    "X: a\rb",
    "X: \0",
    ": a",
];
const BODIES: &[&str] = &[
    "",
    "",
    "hello",
    "hello",
    "hello\r\n",
    "5\r\nhello\r\n0\r\n\r\n",
    "1;x\r\na\r\n0\r\nT: 1\r\n\r\n",
    "z\r\n",
    "\r",
    "GET /smuggled HTTP/1.1\r\n\r\n",
];

fn request() -> impl Strategy<Value = String> {
    let line = prop_oneof![2 => Just(("POST", "/a?b", "HTTP/1.1")), 1 => (select(METHODS), select(TARGETS), select(VERSIONS))];
    let headers =
        proptest::collection::vec(prop_oneof![3 => select(USUAL_HEADERS), 1 => select(ODD_HEADERS)], 0..5);
    (line, headers, select(LINE_ENDS), select(BODIES)).prop_map(
        |((method, target, version), headers, end, body)| {
            let headers = String::from_iter(headers.iter().map(|header| format!("{header}{end}")));
            format!("{method} {target} {version}{end}{headers}{end}{body}")
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn pipelined_requests_mean_the_same_however_they_are_cut(
        requests in proptest::collection::vec(request(), 1..4),
        damage in proptest::option::weighted(0.2, any::<(usize, u8)>()),
        cuts in proptest::collection::vec(any::<usize>(), 0..4),
    ) {
        let mut input = requests.concat().into_bytes();
        let length = input.len();
        damage.into_iter().for_each(|(at, byte)| input[at % length] = byte);
        prop_assert_eq!(SERVER.send(&input, &cuts), through_hyper(&input), "{}", input.escape_ascii());
    }
}

#[test]
fn a_pipeline_is_understood_at_every_cut() {
    let input = b"\r\nPOST /a?b HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi\r\nPUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n";
    let expected = [
        "404",
        r#"POST /a Some(\"b\") HTTP/1.1 content-length=2 body=hi."#,
        "404",
        "PUT / None HTTP/1.1 transfer-encoding=chunked body=a.",
        "404",
        "GET /last None HTTP/1.1 host=a body=.",
    ];
    assert_eq!(through_hyper(input), expected);
    (0..input.len()).for_each(|cut| assert_eq!(SERVER.send(input, &[cut]), expected, "cut at {cut}"));
}

#[test]
fn the_preface_of_http2_is_refused_alike_at_every_cut() {
    let input = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
    assert_eq!(through_hyper(input), ["400"]);
    (0..=input.len()).for_each(|cut| assert_eq!(SERVER.send(input, &[cut]), ["400"], "cut at {cut}"));
}

#[test]
fn both_draw_the_line_at_the_same_size_of_head() {
    let long = |length: usize| format!("GET / HTTP/1.1\r\nX: {}\r\n\r\n", "a".repeat(length - 23));
    let many = |count| format!("GET / HTTP/1.1\r\n{}\r\n", "X: a\r\n".repeat(count));
    for (input, status) in
        [(long(32_768), "404"), (long(32_769), "431"), (many(100), "404"), (many(101), "431")]
    {
        let outcomes = SERVER.send(input.as_bytes(), &[9000]);
        assert_eq!((&outcomes[0][..], &outcomes), (status, &through_hyper(input.as_bytes())));
    }
}
