//! The server's services, and TCP connections to them that are kept open.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, UdpSocket};
use tokio::sync::oneshot;

use super::Host;

/// TCP and UDP: sends back what it gets.
pub const ECHO: u16 = 7;
/// UDP: counts what it gets.
pub const SINK: u16 = 9;
/// TCP: tells the address from which it sees the caller, and closes.
pub const WHO_AM_I: u16 = 13;

/// Services on one host, for as long as this is kept.
pub struct Services {
    pub(super) sunk: Arc<AtomicU64>,
    _stop: oneshot::Sender<()>,
}

fn bind(host: &Host, kind: Type, port: u16) -> io::Result<Socket> {
    let both = || Ok((Socket::new(Domain::IPV6, kind, None)?, IpAddr::from(Ipv6Addr::UNSPECIFIED)));
    let only_ipv4 = |_: io::Error| Ok((Socket::new(Domain::IPV4, kind, None)?, Ipv4Addr::UNSPECIFIED.into()));
    let (socket, any) = host.inside(|| both().or_else(only_ipv4))?;
    socket.bind(&SocketAddr::new(any, port).into())?;
    socket.set_nonblocking(true)?;
    if kind == Type::STREAM {
        socket.listen(1024)?;
    } else {
        setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20))?;
    }
    Ok(socket)
}

impl Services {
    /// Starts them on a thread of their own.
    pub fn start(host: &Host) -> Result<Self> {
        let [echo, who] = [bind(host, Type::STREAM, ECHO)?, bind(host, Type::STREAM, WHO_AM_I)?];
        let [datagrams, sink] = [bind(host, Type::DGRAM, ECHO)?, bind(host, Type::DGRAM, SINK)?];
        let (sunk, (stop, stopped)) = (Arc::new(AtomicU64::new(0)), oneshot::channel());
        let counter = sunk.clone();
        let serve = async move {
            tokio::select! {
                ended = echo_streams(TcpListener::from_std(echo.into())?) => ended,
                ended = tell_addresses(TcpListener::from_std(who.into())?) => ended,
                ended = echo_datagrams(UdpSocket::from_std(datagrams.into())?) => ended,
                () = count(sink.into(), &counter) => Ok(()),
                _ = stopped => io::Result::Ok(()),
            }
        };
        std::thread::spawn(move || {
            tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(serve)
        });
        Ok(Self { sunk, _stop: stop })
    }

    /// The datagrams that have reached [`SINK`].
    pub fn sunk(&self) -> u64 {
        self.sunk.load(Ordering::Relaxed)
    }
}

async fn echo_streams(listener: TcpListener) -> io::Result<()> {
    loop {
        let (mut stream, _) = listener.accept().await?;
        tokio::spawn(async move {
            let (mut from, mut to) = stream.split();
            tokio::io::copy(&mut from, &mut to).await
        });
    }
}

async fn tell_addresses(listener: TcpListener) -> io::Result<()> {
    loop {
        let (mut stream, peer) = listener.accept().await?;
        let _ = stream.write_all(peer.ip().to_canonical().to_string().as_bytes()).await;
    }
}

async fn echo_datagrams(socket: UdpSocket) -> io::Result<()> {
    let mut buffer = vec![0; 1 << 16];
    loop {
        let (length, peer) = socket.recv_from(&mut buffer).await?;
        let _ = socket.send_to(&buffer[..length], peer).await;
    }
}

/// It reads in batches, since waking it for each packet would be charged to the function that sent it.
async fn count(socket: std::net::UdpSocket, counter: &AtomicU64) {
    loop {
        let batch = (0..50_000).take_while(|_| socket.recv(&mut [0; 1]).is_ok()).count();
        counter.fetch_add(batch as u64, Ordering::Relaxed);
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

/// Connections to [`ECHO`]. One that has once failed to echo counts as broken for good.
#[derive(Default)]
pub struct Connections {
    open: Vec<TcpStream>,
    opened: usize,
    round: u64,
}

impl Connections {
    /// TCP sends a lost segment again after 0.2, 0.4, 0.8 s and so on, and this outlasts six losses.
    const PATIENCE: Duration = Duration::from_secs(15);

    /// Opens `count` more from `host` to `server`.
    pub fn open(&mut self, host: &Host, server: IpAddr, count: usize) -> io::Result<()> {
        // A lab holds both ends of each, which is more than the usual limit of 1024 files allows for.
        let (_, most) = nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE)?;
        nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE, most.min(65_536), most)?;
        for _ in 0..count {
            self.open.push(
                host.inside(|| TcpStream::connect_timeout(&SocketAddr::new(server, ECHO), Self::PATIENCE))?,
            );
            self.opened += 1;
        }
        Ok(())
    }

    /// How many have been opened.
    pub fn opened(&self) -> usize {
        self.opened
    }

    /// Sends new bytes on each, and gives the number that sent them back.
    pub fn still_echoing(&mut self) -> usize {
        self.round += 1;
        let (message, deadline) = (self.round.to_be_bytes(), Instant::now() + Self::PATIENCE);
        self.open.retain_mut(|stream| stream.write_all(&message).is_ok());
        self.open.retain_mut(|stream| {
            let (left, mut echo) =
                (deadline.saturating_duration_since(Instant::now()).max(Duration::from_millis(1)), [0; 8]);
            stream.set_read_timeout(Some(left)).and_then(|()| stream.read_exact(&mut echo)).is_ok()
                && echo == message
        });
        self.open.len()
    }
}
