//! Socket options and device requests that no library wraps.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddrV4, UdpSocket};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use nix::errno::Errno;
use nix::sys::socket::{
    self, AddressFamily, ControlMessage, MsgFlags, SockFlag, SockType, SockaddrIn, sockopt,
};

use super::namespace::Namespace;

/// Makes a link hand over plain frames: checksummed, and no larger than its MTU. A program that
/// copies frames would otherwise pass on unfinished checksums and 64 KB segments.
pub fn disable_offloads(namespace: &Namespace, link: &str) -> io::Result<()> {
    const SET_TX_CHECKSUM: u32 = 0x17;
    const SET_SCATTER_GATHER: u32 = 0x19;
    const SET_TCP_SEGMENTATION: u32 = 0x1f;
    let socket = namespace.enter(|| {
        Ok(socket::socket(AddressFamily::Inet, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?)
    })?;
    for command in [SET_TCP_SEGMENTATION, SET_SCATTER_GATHER, SET_TX_CHECKSUM] {
        let mut off = [command, 0];
        // SAFETY: the struct is plain bytes and a union of them.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        request.ifr_name.iter_mut().zip(link.bytes().take(15)).for_each(|(slot, byte)| *slot = byte as _);
        request.ifr_ifru.ifru_data = off.as_mut_ptr().cast();
        // SAFETY: `request` names a link and points at an `ethtool_value`, and both outlive the call.
        Errno::result(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &request) })?;
    }
    Ok(())
}

/// A packet socket, not yet bound, whose queue holds `queue` bytes.
pub fn packet_socket(queue: usize) -> io::Result<OwnedFd> {
    let fd = socket::socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?;
    socket::setsockopt(&fd, sockopt::RcvBufForce, &(queue / 2))
        .or_else(|_| socket::setsockopt(&fd, sockopt::RcvBuf, &(queue / 2)))?;
    Ok(fd)
}

/// The frames that a packet socket has lost to a full queue since the last call.
pub fn take_overflow(socket: RawFd) -> u32 {
    let (mut packets_and_drops, mut length) = ([0_u32; 2], 8);
    // SAFETY: the array has the layout and the length of `tpacket_stats`. A closed descriptor is only an error.
    unsafe {
        libc::getsockopt(
            socket,
            libc::SOL_PACKET,
            libc::PACKET_STATISTICS,
            packets_and_drops.as_mut_ptr().cast(),
            &mut length,
        )
    };
    packets_and_drops[1]
}

/// Sends a datagram out of the link `index` by the route for `mark`, even if its destination is local.
pub fn send_through(
    socket: &UdpSocket,
    index: u32,
    mark: u32,
    from: Ipv4Addr,
    to: SocketAddrV4,
    payload: &[u8],
) -> io::Result<()> {
    socket::setsockopt(socket, sockopt::Mark, &mark)?;
    let address = |address: Ipv4Addr| libc::in_addr { s_addr: u32::from_ne_bytes(address.octets()) };
    let route = libc::in_pktinfo {
        ipi_ifindex: index as _,
        ipi_spec_dst: address(from),
        ipi_addr: address(*to.ip()),
    };
    let (data, control) = ([io::IoSlice::new(payload)], [ControlMessage::Ipv4PacketInfo(&route)]);
    socket::sendmsg(
        socket.as_raw_fd(),
        &data,
        &control,
        MsgFlags::MSG_DONTWAIT,
        Some(&SockaddrIn::from(to)),
    )?;
    Ok(())
}

/// A UDP socket that is connected to `peer`, which sends nothing yet.
pub fn connected_to(peer: IpAddr, port: u16) -> io::Result<UdpSocket> {
    let any = if peer.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect((peer, port))?;
    Ok(socket)
}

/// The MTU of the path to `peer`, as far as this host knows it.
pub fn path_mtu(peer: IpAddr) -> io::Result<u32> {
    let socket = connected_to(peer, 9)?;
    let (level, option) =
        if peer.is_ipv4() { (libc::IPPROTO_IP, libc::IP_MTU) } else { (libc::IPPROTO_IPV6, libc::IPV6_MTU) };
    let (mut mtu, mut length) = (0_u32, 4);
    // SAFETY: the option is one int, and `mtu` has that length.
    Errno::result(unsafe {
        libc::getsockopt(socket.as_raw_fd(), level, option, (&raw mut mtu).cast(), &mut length)
    })?;
    Ok(mtu)
}
