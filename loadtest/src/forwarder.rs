//! The floor for any relay: a bare `recvmmsg` and `sendmmsg` loop that checks nothing.
//!
//! Each datagram goes to its source's address with the lowest bit flipped.

use std::io::{IoSlice, IoSliceMut};
use std::net::{Ipv4Addr, SocketAddrV4, TcpListener, UdpSocket};
use std::os::fd::AsRawFd;

use anyhow::Context;
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrIn, recvmmsg, sendmmsg, setsockopt, sockopt};

/// The same as the server's.
const BATCH: usize = 32;

fn main() -> anyhow::Result<()> {
    let address: SocketAddrV4 = std::env::args().nth(1).context("give an address")?.parse()?;
    let socket = UdpSocket::bind(address)?;
    setsockopt(&socket, sockopt::RcvBuf, &(4 << 20))?;
    // The generator connects to this to learn that the forwarder has started.
    let _ready = TcpListener::bind(address)?;
    let mut buffers = [[0; 1536]; BATCH];
    let [mut incoming, mut outgoing] = [(); 2].map(|()| MultiHeaders::<SockaddrIn>::preallocate(BATCH, None));
    loop {
        let (mut lengths, mut peers, mut count) = ([0; BATCH], [None; BATCH], 0);
        let mut slices = buffers.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
        for message in
            recvmmsg(socket.as_raw_fd(), &mut incoming, &mut slices, MsgFlags::MSG_WAITFORONE, None)?
        {
            let peer = |source: SockaddrIn| {
                SocketAddrV4::new(Ipv4Addr::from_bits(source.ip().to_bits() ^ 1), source.port())
            };
            (lengths[count], peers[count]) = (message.bytes, message.address.map(peer).map(SockaddrIn::from));
            count += 1;
        }
        let slices: [_; BATCH] = std::array::from_fn(|at| [IoSlice::new(&buffers[at][..lengths[at]])]);
        sendmmsg(
            socket.as_raw_fd(),
            &mut outgoing,
            &slices[..count],
            &peers[..count],
            [],
            MsgFlags::empty(),
        )?;
    }
}
