//! Binds a UDP socket for each core.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use socket2::{Domain, Type};

use super::sys;
use crate::listener::patiently;

/// Asked for in each direction. The kernel gives at most `net.core.rmem_max` and `wmem_max`.
const BUFFER_BYTES: usize = 4 * 1024 * 1024;

/// Binds `count` sockets that share `address`, unless another process has it.
///
/// The kernel gives all datagrams from one address to the same socket.
pub fn listen_udp(address: SocketAddr, count: usize) -> io::Result<Vec<UdpSocket>> {
    // `SO_REUSEPORT` would quietly share the port with another server, so a socket without it goes first.
    let address = UdpSocket::from(patiently(|| bind(address, false))?).local_addr()?;
    (0..count).map(|_| bind(address, true).map(UdpSocket::from)).collect()
}

fn bind(address: SocketAddr, shared: bool) -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    let enable = |level, name| sys::set_option(socket.as_raw_fd(), level, name, 1);
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    match address {
        _ if !address.ip().is_unspecified() => {}
        SocketAddr::V4(_) => enable(libc::IPPROTO_IP, libc::IP_PKTINFO)?,
        SocketAddr::V6(_) => enable(libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO)?,
    }
    // Kernels before 5.0 lack it, and hand over datagrams one by one.
    let _ = enable(libc::SOL_UDP, libc::UDP_GRO);
    socket.set_recv_buffer_size(BUFFER_BYTES)?;
    socket.set_send_buffer_size(BUFFER_BYTES)?;
    socket.set_nonblocking(true)?;
    socket.set_reuse_port(shared)?;
    socket.bind(&address.into())?;
    Ok(socket)
}

/// Has the kernel give each datagram to the socket whose index is the datagram's byte at `offset`,
/// modulo their number. Datagrams that it has joined together all go where the first does.
pub fn steer_by_byte(sockets: &[UdpSocket], offset: u32) -> io::Result<()> {
    let instruction = |code: u32, k| libc::sock_filter { code: code as u16, jt: 0, jf: 0, k };
    let program = [
        instruction(libc::BPF_LD | libc::BPF_B | libc::BPF_ABS, offset),
        instruction(libc::BPF_ALU | libc::BPF_MOD | libc::BPF_K, sockets.len() as u32),
        instruction(libc::BPF_RET | libc::BPF_A, 0),
    ];
    sockets.first().map_or(Ok(()), |socket| sys::attach_steering(socket.as_raw_fd(), &program))
}
