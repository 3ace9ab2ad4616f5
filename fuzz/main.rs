//! The fuzz targets. All but one run the real server in this process, where any panic is a failure.

#![no_main]
#![allow(clippy::unwrap_used, reason = "a failure here is a finding")]

mod http;
mod packets;
mod recovery;
mod requests;
mod server;

use std::cell::LazyCell;

/// Takes one input.
type Target = Box<dyn Fn(&[u8])>;

thread_local! {
    static TARGET: LazyCell<Target> = LazyCell::new(choose);
}

fn choose() -> Target {
    let (seeds, target) = match &std::env::var("FUZZ_TARGET").unwrap()[..] {
        "bodies" => requests::bodies(),
        "frames" => requests::frames(),
        "tokens" => requests::tokens(),
        "canonical" => requests::canonical(),
        "http" => http::parsers(),
        "turn" => packets::turn(),
        "relay" => packets::relay(),
        "recovery" => recovery::target(),
        other => panic!("there is no target {other}"),
    };
    let corpus = std::path::PathBuf::from(std::env::var("FUZZ_CORPUS").unwrap());
    for (number, seed) in seeds.iter().enumerate() {
        std::fs::write(corpus.join(format!("seed-{number}")), seed).unwrap();
    }
    target
}

libfuzzer_sys::fuzz_target!(
    init: TARGET.with(|target| _ = LazyCell::force(target)),
    |input: &[u8]| TARGET.with(|target| target(input))
);
