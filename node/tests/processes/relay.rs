//! A UDP relay on loopback that loses, delays, doubles, throttles or swallows datagrams.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::runtime::Runtime;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until};

#[derive(Clone, Copy, Default)]
pub struct Weather {
    /// The chance that a datagram is lost, on its way to the node and on its way back.
    pub loss: [f64; 2],
    pub doubling: f64,
    /// Each copy is late by up to this, so they also overtake each other.
    pub delay: Duration,
    /// Each is late by this too.
    pub latency: Duration,
    /// What each sender may send in a second, to all its peers together.
    pub megabits: Option<u32>,
}

/// A link that is capped queues so much, and drops the rest.
const BUFFER: Duration = Duration::from_millis(100);

/// When each capped sender's link is free again.
static UPLINKS: Mutex<BTreeMap<SocketAddr, Instant>> = Mutex::new(BTreeMap::new());

/// When a datagram has left the sender's link, unless there is no room for it there.
fn departure(sender: SocketAddr, bytes: usize, megabits: u32) -> Option<Instant> {
    let (mut uplinks, now) = (UPLINKS.lock().unwrap(), Instant::now());
    let free = uplinks.entry(sender).or_insert(now);
    (*free <= now + BUFFER).then(|| {
        *free = now.max(*free) + Duration::from_micros(8 * bytes as u64) / megabits;
        *free
    })
}

/// A datagram, the socket to send it from, and where to.
type Parcel = (Vec<u8>, Arc<UdpSocket>, SocketAddr);

/// Sends each at its time. A timer for each would shuffle those of one millisecond.
async fn deliver(mut parcels: mpsc::UnboundedReceiver<(Instant, Parcel)>) {
    let (mut waiting, mut number) = (BTreeMap::<(Instant, u64), Parcel>::new(), 0);
    loop {
        while let Some(first) =
            waiting.first_entry().filter(|first| first.key().0 <= Instant::now())
        {
            let (datagram, from, to) = first.remove();
            _ = from.send_to(&datagram, to).await;
        }
        let next = waiting.keys().next().map(|(due, _)| *due);
        tokio::select! {
            Some((due, parcel)) = parcels.recv() => {
                number += 1;
                waiting.insert((due, number), parcel);
            }
            () = sleep_until(next.unwrap_or_else(Instant::now)), if next.is_some() => {}
            else => return,
        }
    }
}

impl Weather {
    pub const CLEAR: Self = Self {
        loss: [0.0; 2],
        doubling: 0.0,
        delay: Duration::ZERO,
        latency: Duration::ZERO,
        megabits: None,
    };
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

struct Sky(Mutex<Conditions>);

struct Conditions {
    /// `None` while it is down, since its port may then be anybody's.
    node: Option<SocketAddr>,
    weather: Weather,
    /// For these senders, in place of the general one.
    special: HashMap<SocketAddr, Weather>,
    random: fastrand::Rng,
    later: mpsc::UnboundedSender<(Instant, Parcel)>,
}

impl Sky {
    /// Passes a datagram from `sender` to the node, which is way 0, or back.
    fn pass(&self, way: usize, datagram: &[u8], from: &Arc<UdpSocket>, sender: SocketAddr) {
        let Conditions { node, weather, special, random, later } = &mut *self.0.lock().unwrap();
        let Some(to) = [*node, Some(sender)][way] else { return };
        let origin = [Some(sender), *node][way].unwrap_or(sender);
        let weather = special.get(&sender).unwrap_or(weather);
        let copies = usize::from(random.f64() >= weather.loss[way])
            * (1 + usize::from(random.f64() < weather.doubling));
        for _ in 0..copies {
            let delay = weather.latency + weather.delay.mul_f64(random.f64());
            let leaves = match weather.megabits {
                Some(megabits) => departure(origin, datagram.len(), megabits),
                None if delay.is_zero() && from.try_send_to(datagram, to).is_ok() => None,
                None => Some(Instant::now()),
            };
            if let Some(leaves) = leaves {
                _ = later.send((leaves + delay, (datagram.to_vec(), Arc::clone(from), to)));
            }
        }
    }
}

async fn bind() -> Arc<UdpSocket> {
    Arc::new(UdpSocket::bind("127.0.0.1:0").await.unwrap())
}

/// Ends once any connection would have timed out, so that sockets do not pile up.
async fn pass_back(sky: Arc<Sky>, back: Arc<UdpSocket>, front: Arc<UdpSocket>, client: SocketAddr) {
    let mut datagram = vec![0; 1 << 16];
    while let Ok(Ok(len)) =
        tokio::time::timeout(Duration::from_secs(6), back.recv(&mut datagram)).await
    {
        sky.pass(1, &datagram[..len], &front, client);
    }
}

impl Relay {
    pub fn to(node: impl Into<Option<SocketAddr>>) -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .unwrap();
        let (random, special) = (fastrand::Rng::with_seed(crate::site::seed()), HashMap::new());
        let (later, parcels) = mpsc::unbounded_channel();
        runtime.spawn(deliver(parcels));
        let conditions =
            Conditions { node: node.into(), weather: Weather::CLEAR, special, random, later };
        let sky = Arc::new(Sky(Mutex::new(conditions)));
        let (front, (count, clients)) = (runtime.block_on(bind()), watch::channel(0));
        let relay =
            Self { address: front.local_addr().unwrap(), sky: Arc::clone(&sky), clients, runtime };
        relay.runtime.spawn(async move {
            let (mut backs, mut datagram) =
                (HashMap::<_, Weak<UdpSocket>>::new(), vec![0; 1 << 16]);
            while let Ok((len, client)) = front.recv_from(&mut datagram).await {
                let back = match backs.get(&client).and_then(Weak::upgrade) {
                    Some(back) => back,
                    None => {
                        let back = bind().await;
                        backs.insert(client, Arc::downgrade(&back));
                        count.send_modify(|count| *count += 1);
                        tokio::spawn(pass_back(
                            Arc::clone(&sky),
                            Arc::clone(&back),
                            Arc::clone(&front),
                            client,
                        ));
                        back
                    }
                };
                sky.pass(0, &datagram[..len], &back, client);
            }
        });
        relay
    }

    pub fn set(&self, weather: Weather) {
        self.sky.0.lock().unwrap().weather = weather;
    }

    pub fn point(&self, node: Option<SocketAddr>, special: HashMap<SocketAddr, Weather>) {
        let mut conditions = self.sky.0.lock().unwrap();
        (conditions.node, conditions.special) = (node, special);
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
