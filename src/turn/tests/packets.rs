//! Packets of any shape, streams cut at any point, and URLs.

use proptest::collection::vec;
use proptest::prelude::*;
use stun_types::attribute::{AttributeType, RawAttribute};
use stun_types::message::Method;

use super::*;
use crate::turn::settings::IceUrl;
use crate::turn::stream::Deframer;
use crate::turn::wire::{MAX_PACKET, Malformed};

fn deframe(stream: &[u8], cut: usize) -> Result<Vec<Option<Vec<u8>>>, Malformed> {
    let (mut deframer, mut packets) = (Deframer::default(), Vec::new());
    for piece in stream.chunks(cut) {
        deframer.buffer.extend_from_slice(piece);
        deframer.drain(|packet| {
            packets.push(packet.map(Vec::from));
            Ok(())
        })?;
        assert!(deframer.buffer.len() < MAX_PACKET);
    }
    Ok(packets)
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_stranger_gets_at_most_a_small_reply_of_its_own(
        which in 0..4usize,
        changes in vec(any::<(prop::sample::Index, u8)>(), 0..4),
        length in 0..200usize,
    ) {
        let mut scene = Scene::new();
        let ((alice, _, [_, peer]), stranger) = (scene.pair(), scene.client(None));
        let mut packet = match which {
            0 => Request::binding().unsigned(),
            1 => alice.login.sign(&Request::allocate()),
            2 => send_indication(peer, b"hello"),
            _ => channel_data(CHANNEL, b"hello"),
        };
        changes.iter().for_each(|(at, byte)| *at.get_mut(&mut packet) = *byte);
        packet.truncate(length);
        if let Ok((to, reply)) = scene.send(&stranger, &packet) {
            prop_assert!(to == stranger.tuple && reply.len() <= 68 && packet.len() >= 20);
        }
        prop_assert_eq!(scene.rules.allocations.used(), 2);
    }

    #[test]
    fn a_signed_request_with_any_attributes_is_answered(
        method in 2..13u16,
        attributes in vec((prop_oneof![0xcu16..0x14, 0x16u16..0x1b, Just(0x22), 0x8029u16..], vec(0..3u8, 0..24)), 0..4),
        is_allocated: bool,
    ) {
        let mut scene = Scene::new();
        let (alice, ..) = scene.pair();
        let mut client = if is_allocated { alice } else { alice.on_port(1) };
        let attribute = |(kind, value): (u16, Vec<u8>)| RawAttribute::new_owned(AttributeType::new(kind), value.into());
        let request = attributes.into_iter().map(attribute).fold(Request::new(Method::new(method)), Request::with);
        prop_assert!(!matches!(scene.call(&mut client, &request), Err(401 | 438)));
    }

    #[test]
    fn a_stream_gives_the_same_packets_wherever_it_is_cut(sizes in vec((0..3000usize, any::<bool>()), 0..8), cut in 1..4000usize) {
        let peer = "192.0.2.1:9".parse().unwrap();
        let packet = |&(size, is_stun): &(usize, bool)| match is_stun {
            true => send_indication(peer, &vec![0xff; size]),
            false => channel_data(CHANNEL, &vec![0xff; size]),
        };
        let packets: Vec<_> = sizes.iter().map(packet).collect();
        let kept = packets.iter().map(|packet| (packet.len() <= MAX_PACKET).then(|| packet.clone()));
        prop_assert_eq!(deframe(&packets.concat(), cut), Ok(kept.collect()));
    }
}

#[test]
fn what_is_neither_stun_nor_channel_data_is_malformed() {
    let mut scene = Scene::new();
    let (client, binding) = (scene.client(None), Request::binding().unsigned());
    let changed = |at: usize, byte| [&binding[..at], &[byte], &binding[at + 1..]].concat();
    for packet in [changed(0, 0x80), changed(3, 1), changed(4, 0)] {
        assert_eq!(
            (scene.send(&client, &packet), deframe(&packet, 1)),
            (Err(Dropped::Malformed), Err(Malformed))
        );
    }
    for packet in
        [vec![], binding[..19].into(), [&binding[..], &[0; 4]].concat(), changed(3, 4), vec![0x40, 0, 0, 1]]
    {
        assert_eq!(scene.send(&client, &packet), Err(Dropped::Malformed));
    }
    // Answering a response would let two servers be set on each other.
    assert_eq!(scene.send(&client, &changed(0, 1)), Err(Dropped::Ignored));
}

#[test]
fn only_urls_that_a_browser_takes_are_accepted() {
    let is_url = |text: &str| IceUrl::try_from(text.to_owned()).is_ok();
    for good in
        ["stun:a.example", " TURN:a.example:443?transport=tcp", "turns:[2001:db8::1]:5349", "turn:10.0.0.1"]
    {
        assert!(is_url(good), "{good}");
    }
    for bad in [
        "a.example:3478",
        "turn://a.example",
        "turn:",
        "turn:a:0",
        "turn:a:99999",
        "turn:u@a",
        "stun:a?transport=udp",
        "turn:a?x=1",
    ] {
        assert!(!is_url(bad), "{bad}");
    }
}
