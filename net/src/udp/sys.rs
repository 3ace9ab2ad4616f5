//! `recvmmsg`, `sendmmsg` and their control messages. The safe wrappers that exist allocate on
//! each call, or cannot give each message its own source address and segment size.

#![allow(unsafe_code)]

use std::mem::{MaybeUninit, zeroed};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::ops::Range;
use std::os::fd::RawFd;
use std::{io, ptr};

use libc::{c_int, cmsghdr, in_addr, in_pktinfo, in6_addr, in6_pktinfo, iovec, mmsghdr, msghdr, socklen_t};

use super::Path;

/// The messages in one system call.
pub(super) const BATCH: usize = 32;

/// A received message: one datagram, or several of `segment` bytes of which the last may be shorter.
pub(super) struct Incoming {
    pub(super) path: Path,
    pub(super) length: usize,
    /// Never zero.
    pub(super) segment: usize,
}

/// A message to send, as a range of a buffer. It is cut into datagrams of `segment` bytes.
#[derive(Clone)]
pub(super) struct Outgoing {
    pub(super) path: Path,
    pub(super) bytes: Range<usize>,
    pub(super) segment: usize,
}

#[repr(C)]
union Address {
    v4: libc::sockaddr_in,
    v6: libc::sockaddr_in6,
}

/// What a message's header points to.
struct Parts {
    address: Address,
    payload: iovec,
    /// Room for an address and a segment size, aligned as control messages must be.
    control: [u64; 8],
}

impl Parts {
    fn new(payload: *mut u8, length: usize) -> Self {
        let payload = iovec { iov_base: payload.cast(), iov_len: length };
        // SAFETY: both kinds of address are plain integers.
        Self { address: unsafe { zeroed() }, payload, control: [0; 8] }
    }

    /// A header that is good for as long as `self` stays where it is.
    fn header(&mut self) -> mmsghdr {
        // SAFETY: it is integers and raw pointers, for which zero is valid.
        let mut header: mmsghdr = unsafe { zeroed() };
        let message = &mut header.msg_hdr;
        (message.msg_name, message.msg_namelen) = ((&raw mut self.address).cast(), size_of::<Address>() as _);
        (message.msg_iov, message.msg_iovlen) = (&raw mut self.payload, 1);
        message.msg_control = (&raw mut self.control).cast();
        message.msg_controllen = size_of_val(&self.control) as _;
        header
    }
}

/// Receives up to [`BATCH`] messages without waiting, one into each of `buffers`.
pub(super) fn receive<'b>(
    socket: RawFd,
    buffers: impl Iterator<Item = &'b mut [u8]>,
    into: &mut Vec<Incoming>,
) {
    let mut parts = [const { MaybeUninit::<Parts>::uninit() }; BATCH];
    let mut headers = [const { MaybeUninit::<mmsghdr>::uninit() }; BATCH];
    let mut count = 0;
    for ((parts, header), buffer) in parts.iter_mut().zip(&mut headers).zip(buffers) {
        header.write(parts.write(Parts::new(buffer.as_mut_ptr(), buffer.len())).header());
        count += 1;
    }
    // SAFETY: the first `count` headers are written, and all that they point to outlives the call.
    let received = unsafe {
        libc::recvmmsg(socket, headers.as_mut_ptr().cast(), count, libc::MSG_DONTWAIT as _, ptr::null_mut())
    };
    // An unconnected socket has no errors worth reporting: there is just nothing to receive.
    for header in &headers[..received.max(0) as usize] {
        // SAFETY: the kernel fills no more headers than were written, and `parts` is still in place.
        into.push(unsafe { read_header(header.assume_init_ref()) });
    }
}

/// # Safety
///
/// `header` must come from [`Parts::header`] and have been filled by the kernel.
unsafe fn read_header(header: &mmsghdr) -> Incoming {
    let (message, length) = (&header.msg_hdr, header.msg_len as usize);
    // SAFETY: `msg_name` is an `Address`, and both of its forms begin with their family.
    let remote = unsafe {
        match &*message.msg_name.cast::<Address>() {
            Address { v4 } if c_int::from(v4.sin_family) == libc::AF_INET => {
                (Ipv4Addr::from(v4.sin_addr.s_addr.to_ne_bytes()), u16::from_be(v4.sin_port)).into()
            }
            Address { v6 } => match (Ipv6Addr::from(v6.sin6_addr.s6_addr), u16::from_be(v6.sin6_port)) {
                (ip, port) if ip.to_canonical().is_ipv4() => (ip.to_canonical(), port).into(),
                (ip, port) => SocketAddrV6::new(ip, port, 0, v6.sin6_scope_id).into(),
            },
        }
    };
    let mut incoming = Incoming { path: Path { remote, local: None }, length, segment: length.max(1) };
    // SAFETY: the macros stay within what the kernel wrote, and each level and type has the data
    // that it is read as. `Parts::control` has room for all that the socket asks for.
    unsafe {
        let mut next = libc::CMSG_FIRSTHDR(message);
        while let Some(control) = next.as_ref() {
            let data = libc::CMSG_DATA(next);
            match (control.cmsg_level, control.cmsg_type) {
                (libc::SOL_UDP, libc::UDP_GRO) => {
                    incoming.segment = data.cast::<c_int>().read_unaligned().max(1) as usize;
                }
                (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                    let local = data.cast::<in_pktinfo>().read_unaligned().ipi_spec_dst;
                    incoming.path.local = Some(local.s_addr.to_ne_bytes().into());
                }
                (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                    let local = data.cast::<in6_pktinfo>().read_unaligned().ipi6_addr;
                    incoming.path.local = Some(Ipv6Addr::from(local.s6_addr).to_canonical());
                }
                _ => {}
            }
            next = libc::CMSG_NXTHDR(message, next);
        }
    }
    incoming
}

/// Sends up to [`BATCH`] messages without waiting, and says how many went. An error is about the first.
pub(super) fn send(socket: RawFd, is_ipv6: bool, buffer: &[u8], messages: &[Outgoing]) -> io::Result<usize> {
    let mut parts = [const { MaybeUninit::<Parts>::uninit() }; BATCH];
    let mut headers = [const { MaybeUninit::<mmsghdr>::uninit() }; BATCH];
    let mut count = 0;
    for ((parts, header), message) in parts.iter_mut().zip(&mut headers).zip(messages) {
        let payload = &buffer[message.bytes.clone()];
        let parts = parts.write(Parts::new(payload.as_ptr().cast_mut(), payload.len()));
        parts.address = address(message.path.remote, is_ipv6);
        write_controls(&mut header.write(parts.header()).msg_hdr, message);
        count += 1;
    }
    // SAFETY: the first `count` headers are written, and all that they point to outlives the call.
    // The kernel only reads the payloads.
    let sent = unsafe { libc::sendmmsg(socket, headers.as_mut_ptr().cast(), count, libc::MSG_DONTWAIT as _) };
    usize::try_from(sent).map_err(|_| io::Error::last_os_error())
}

fn address(remote: SocketAddr, is_ipv6: bool) -> Address {
    let v6 = |ip: Ipv6Addr, sin6_scope_id| Address {
        v6: libc::sockaddr_in6 {
            sin6_family: libc::AF_INET6 as _,
            sin6_port: remote.port().to_be(),
            sin6_flowinfo: 0,
            sin6_addr: in6_addr { s6_addr: ip.octets() },
            sin6_scope_id,
        },
    };
    match remote {
        SocketAddr::V6(remote) => v6(*remote.ip(), remote.scope_id()),
        SocketAddr::V4(remote) if is_ipv6 => v6(remote.ip().to_ipv6_mapped(), 0),
        SocketAddr::V4(remote) => Address {
            v4: libc::sockaddr_in {
                sin_family: libc::AF_INET as _,
                sin_port: remote.port().to_be(),
                sin_addr: in_addr { s_addr: u32::from_ne_bytes(remote.ip().octets()) },
                sin_zero: [0; 8],
            },
        },
    }
}

/// `header` must come from [`Parts::header`].
fn write_controls(header: &mut msghdr, message: &Outgoing) {
    fn append<T>(header: &mut msghdr, level: c_int, kind: c_int, value: T) {
        // SAFETY: `Parts::control` is aligned, and has room for the two values that are ever appended.
        unsafe {
            let control = header.msg_control.byte_add(header.msg_controllen as _).cast::<cmsghdr>();
            ((*control).cmsg_level, (*control).cmsg_type) = (level, kind);
            (*control).cmsg_len = libc::CMSG_LEN(size_of::<T>() as _) as _;
            libc::CMSG_DATA(control).cast::<T>().write_unaligned(value);
            header.msg_controllen =
                (header.msg_controllen as u32 + libc::CMSG_SPACE(size_of::<T>() as _)) as _;
        }
    }
    header.msg_controllen = 0;
    match message.path.local {
        // An IPv6 socket takes this form too, for an IPv4 destination.
        Some(IpAddr::V4(ip)) => {
            let ipi_spec_dst = in_addr { s_addr: u32::from_ne_bytes(ip.octets()) };
            let info = in_pktinfo { ipi_ifindex: 0, ipi_spec_dst, ipi_addr: in_addr { s_addr: 0 } };
            append(header, libc::IPPROTO_IP, libc::IP_PKTINFO, info);
        }
        Some(IpAddr::V6(ip)) => {
            let info = in6_pktinfo { ipi6_addr: in6_addr { s6_addr: ip.octets() }, ipi6_ifindex: 0 };
            append(header, libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, info);
        }
        None => {}
    }
    if message.bytes.len() > message.segment {
        append(header, libc::SOL_UDP, libc::UDP_SEGMENT, message.segment as u16);
    }
}

pub(super) fn set_option<T>(socket: RawFd, level: c_int, name: c_int, value: T) -> io::Result<()> {
    // SAFETY: the kernel reads no more of `value` than its size, and checks any pointer in it.
    match unsafe {
        libc::setsockopt(socket, level, name, (&raw const value).cast(), size_of::<T>() as socklen_t)
    } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Whether the kernel has GSO. One that lacks it would send a whole run as one datagram.
pub(super) fn can_segment(socket: RawFd) -> bool {
    set_option::<c_int>(socket, libc::SOL_UDP, libc::UDP_SEGMENT, 0).is_ok()
}

/// Has `program` choose among the sockets that share this one's port.
pub(super) fn attach_steering(socket: RawFd, program: &[libc::sock_filter]) -> io::Result<()> {
    let program = libc::sock_fprog { len: program.len() as u16, filter: program.as_ptr().cast_mut() };
    set_option(socket, libc::SOL_SOCKET, libc::SO_ATTACH_REUSEPORT_CBPF, program)
}
