//! A UDP relay on loopback that loses, delays, doubles or swallows datagrams.

use std::collections::hash_map::{Entry, HashMap};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::runtime::Runtime;
use tokio::sync::watch;

#[derive(Clone, Copy, Default)]
pub struct Weather {
    /// The chance that a datagram is lost, on its way to the node and on its way back.
    pub loss: [f64; 2],
    pub doubling: f64,
    /// Each copy is late by up to this, so they also overtake each other.
    pub delay: Duration,
}

impl Weather {
    pub const CLEAR: Self = Self { loss: [0.0; 2], doubling: 0.0, delay: Duration::ZERO };
    pub const BLACK_HOLE: Self = Self { loss: [1.0; 2], ..Self::CLEAR };
    pub const NO_REPLIES: Self = Self { loss: [0.0, 1.0], ..Self::CLEAR };
}

pub struct Relay {
    pub address: SocketAddr,
    sky: Arc<Sky>,
    /// How many client sockets have been seen. Each attempt to connect has a new one.
    clients: watch::Receiver<usize>,
    runtime: Runtime,
}

struct Sky(Mutex<(Weather, fastrand::Rng)>);

impl Sky {
    fn pass(&self, way: usize, datagram: &[u8], from: &Arc<UdpSocket>, to: SocketAddr) {
        let (weather, random) = &mut *self.0.lock().unwrap();
        let copies = usize::from(random.f64() >= weather.loss[way])
            * (1 + usize::from(random.f64() < weather.doubling));
        for _ in 0..copies {
            let (delay, datagram, from) =
                (weather.delay.mul_f64(random.f64()), datagram.to_vec(), Arc::clone(from));
            tokio::spawn(async move {
                if !delay.is_zero() {
                    tokio::time::sleep(delay).await;
                }
                from.send_to(&datagram, to).await
            });
        }
    }
}

async fn bind() -> Arc<UdpSocket> {
    Arc::new(UdpSocket::bind("127.0.0.1:0").await.unwrap())
}

impl Relay {
    pub fn to(node: SocketAddr) -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .unwrap();
        let sky = Arc::new(Sky(Mutex::new((
            Weather::CLEAR,
            fastrand::Rng::with_seed(crate::site::seed()),
        ))));
        let (front, (count, clients)) = (runtime.block_on(bind()), watch::channel(0));
        let relay =
            Self { address: front.local_addr().unwrap(), sky: Arc::clone(&sky), clients, runtime };
        relay.runtime.spawn(async move {
            let (mut backs, mut datagram) = (HashMap::<_, Arc<UdpSocket>>::new(), vec![0; 1 << 16]);
            while let Ok((len, client)) = front.recv_from(&mut datagram).await {
                if let Entry::Vacant(slot) = backs.entry(client) {
                    let (back, front, sky) = (bind().await, Arc::clone(&front), Arc::clone(&sky));
                    slot.insert(Arc::clone(&back));
                    count.send_replace(backs.len());
                    tokio::spawn(async move {
                        let mut datagram = vec![0; 1 << 16];
                        while let Ok(len) = back.recv(&mut datagram).await {
                            sky.pass(1, &datagram[..len], &front, client);
                        }
                    });
                }
                sky.pass(0, &datagram[..len], &backs[&client], node);
            }
        });
        relay
    }

    pub fn set(&self, weather: Weather) {
        self.sky.0.lock().unwrap().0 = weather;
    }

    /// Waits until a client has given up its connection and tries another, and then sets `weather`.
    pub fn set_once_reconnecting(&self, weather: Weather) {
        let mut clients = self.clients.clone();
        clients.mark_unchanged();
        let changed =
            async { tokio::time::timeout(crate::site::deadline(), clients.changed()).await };
        self.runtime.block_on(changed).expect("nobody reconnects").unwrap();
        self.set(weather);
    }
}
