//! A paced stream of short UDP flows from the client to the server's sink.

use std::net::{Ipv4Addr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::{Lab, SERVER, SINK};

/// Each tick's packets are one flow.
const TICK: Duration = Duration::from_millis(2);
/// It stops by itself after this long, and is never faster than this.
const LONGEST: Duration = Duration::from_secs(90);
const FASTEST: u64 = 500_000;
const STOP: u64 = u64::MAX;
const PAYLOAD: [u8; 256] = [b'.'; 256];

/// Runs until it is dropped.
pub struct Load {
    rate: Arc<AtomicU64>,
    sent: Arc<AtomicU64>,
    sunk: Arc<AtomicU64>,
    /// The time and the two counters at the last reading.
    last: (Instant, u64, u64),
    thread: Option<JoinHandle<std::io::Result<()>>>,
}

/// Packets per second, as counted at the two ends.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rates {
    /// Sent by the client.
    pub offered: f64,
    /// Read by the server.
    pub delivered: f64,
}

impl Load {
    /// Starts at `rate` packets per second.
    pub fn start(lab: &Lab, rate: f64) -> Self {
        let (sent, sunk) = (Arc::new(AtomicU64::new(0)), lab.services.sunk.clone());
        let mut load = Self {
            rate: Arc::default(),
            sent,
            last: (Instant::now(), 0, lab.services.sunk()),
            sunk,
            thread: None,
        };
        load.set_rate(rate);
        let (client, rate, sent) = (lab.client.clone(), load.rate.clone(), load.sent.clone());
        load.thread = Some(std::thread::spawn(move || client.inside(|| send(&rate, &sent))));
        load
    }

    /// Changes the packets per second.
    pub fn set_rate(&self, rate: f64) {
        self.rate.store((rate as u64).min(FASTEST), Ordering::Relaxed);
    }

    /// The rates since the last reading.
    pub fn read(&mut self) -> Rates {
        let now = (Instant::now(), self.sent.load(Ordering::Relaxed), self.sunk.load(Ordering::Relaxed));
        let (then, sent, sunk) = std::mem::replace(&mut self.last, now);
        let seconds = (now.0 - then).as_secs_f64();
        Rates { offered: (now.1 - sent) as f64 / seconds, delivered: (now.2 - sunk) as f64 / seconds }
    }

    /// The rates over the next `span`.
    pub fn measure(&mut self, span: Duration) -> Rates {
        self.read();
        std::thread::sleep(span);
        self.read()
    }

    /// Raises the rate until half of it is lost, and gives the rates there: what the chain can carry.
    pub fn saturate(&mut self) -> Rates {
        let mut rate = 10_000.0;
        loop {
            self.set_rate(rate);
            let rates = self.measure(Duration::from_millis(200));
            if rates.delivered < rates.offered / 2.0 || rate >= FASTEST as f64 {
                return self.measure(Duration::from_secs(1));
            }
            rate *= 1.6;
        }
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.rate.store(STOP, Ordering::Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn send(rate: &AtomicU64, sent: &AtomicU64) -> std::io::Result<()> {
    let (start, mut last, mut owed) = (Instant::now(), Instant::now(), 0.0);
    // In sequence, so that a port comes round only after its last flow's pins have expired.
    for port in (1024..32_768).cycle().take_while(|_| start.elapsed() < LONGEST) {
        std::thread::sleep(TICK.saturating_sub(last.elapsed()));
        let rate = rate.load(Ordering::Relaxed);
        if rate == STOP {
            break;
        }
        // After a stall it catches up a little, but not in one great burst.
        owed +=
            rate as f64 * std::mem::replace(&mut last, Instant::now()).elapsed().min(10 * TICK).as_secs_f64();
        let Ok(socket) = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, port)) else { continue };
        socket.connect((SERVER, SINK))?;
        let count = (0..owed as u64).filter(|_| socket.send(&PAYLOAD).is_ok()).count();
        sent.fetch_add(count as u64, Ordering::Relaxed);
        owed = owed.fract();
    }
    Ok(())
}
