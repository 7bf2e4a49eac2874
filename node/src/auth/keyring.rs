//! A running node's own credentials, and whose it accepts.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use quinn::{ClientConfig, ServerConfig};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tuplespace::{Credentials, Error, Result};
use tuplespace_quic::{CloseCode, authorities, client_config, reread, server_config};

use super::{Certificate, Revocation, Revocations, Role};
use crate::threads::{lock, unblock};

/// New connections cause a look at the file no more often, and wait for it no longer.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

/// The wall clock may be set forward during a sleep.
const CLOCK_INTERVAL: Duration = Duration::from_secs(30);

const DAY: Duration = Duration::from_secs(24 * 3600);
const WARNING_PERIOD: Duration = Duration::from_secs(30 * 24 * 3600);

/// One version of the node's credentials, ready for use.
pub(crate) struct Keys {
    credentials: Credentials,
    pub own: Certificate,
    pub server: ServerConfig,
    pub client: ClientConfig,
}

pub(crate) struct Keyring {
    keys: watch::Sender<Arc<Keys>>,
    revoked: watch::Receiver<Revocations>,
    has_disk: bool,
    looked_at: Mutex<Option<Instant>>,
    /// Held during a look at the file. Has what was last found wrong with that.
    complaint: Mutex<Option<Error>>,
}

impl Keys {
    pub(crate) fn new(credentials: Credentials, has_disk: bool) -> Result<Self> {
        let unfit = |cause| Error::Invalid(format!("a node cannot use these credentials: {cause}"));
        let (server, der) = server_config(&credentials)?;
        let own = Certificate::from_der(der).map_err(|error| unfit(error.to_string()))?;
        if own.identity.role != Role::Node {
            return Err(unfit(format!("{:?} does not have the role node", own.identity.name)));
        } else if has_disk && !own.identity.spaces.is_empty() {
            return Err(unfit("they are limited to some spaces".into()));
        } else if own.has_expired() {
            return Err(unfit("they have expired".into()));
        }
        Ok(Self { client: client_config(&credentials)?, credentials, own, server })
    }

    /// For each authority of the `earlier` keys, whether these trust it too.
    fn trust_in(&self, earlier: &Self) -> impl Iterator<Item = bool> {
        let trusted = authorities(&self.credentials);
        authorities(&earlier.credentials).iter().map(|one| trusted.contains(one))
    }
}

impl Keyring {
    pub(crate) fn new(
        keys: Keys,
        has_disk: bool,
        revoked: watch::Receiver<Revocations>,
    ) -> Arc<Self> {
        let (keys, (looked_at, complaint)) = (watch::Sender::new(keys.into()), Default::default());
        Arc::new(Self { keys, revoked, has_disk, looked_at, complaint })
    }

    pub(crate) fn keys(&self) -> Arc<Keys> {
        Arc::clone(&self.keys.borrow())
    }

    /// Reads the file again, and returns whether it has changed. Blocks.
    ///
    /// Unless it `is_asked` to, it takes up no credentials that would shut out all who are connected.
    pub(crate) fn reload(&self, is_asked: bool) -> Result<bool> {
        let mut complaint = lock(&self.complaint);
        let reloaded = self.adopt_file(is_asked);
        if let Err(error) = &reloaded
            && complaint.as_ref() != Some(error)
        {
            tracing::warn!(cause = ?error.to_string(), "keeping the earlier credentials");
        }
        *complaint = reloaded.clone().err();
        reloaded
    }

    fn adopt_file(&self, is_asked: bool) -> Result<bool> {
        let Some(credentials) = reread(&self.keys().credentials)? else { return Ok(false) };
        let keys = Keys::new(credentials, self.has_disk)?;
        if is_revoked(&keys.own, &self.revoked.borrow()) {
            return Err(Error::Invalid("the new ones have been revoked".into()));
        } else if !is_asked && keys.trust_in(&self.keys()).all(|is_trusted| !is_trusted) {
            let cause = "the new ones are another authority's, which takes a SIGHUP or a restart";
            return Err(Error::Invalid(cause.into()));
        }
        let (serial, expires) = (keys.own.serial.clone(), keys.own.expiry());
        self.keys.send_replace(keys.into());
        tracing::info!(serial, expires, "reloaded the credentials");
        Ok(true)
    }

    /// The keys for a new connection. Cancel safe.
    pub(crate) async fn fresh_keys(self: &Arc<Self>) -> Arc<Keys> {
        let is_due = lock(&self.looked_at).is_none_or(|at| at.elapsed() > LOOK_INTERVAL);
        // A file system that hangs must not get a thread each time.
        if is_due && self.complaint.try_lock().is_ok() {
            *lock(&self.looked_at) = Some(Instant::now());
            let keyring = Arc::clone(self);
            _ = timeout(LOOK_INTERVAL, unblock(move || keyring.reload(false))).await;
        }
        self.keys()
    }

    /// Why `certificate` is no longer good, if it is not.
    pub(crate) fn objection_to(&self, certificate: &Certificate) -> Option<&'static str> {
        if certificate.has_expired() {
            Some("expired")
        } else {
            is_revoked(certificate, &self.revoked.borrow()).then_some("been revoked")
        }
    }

    /// Waits until a connection that was made with `keys` to `peer` must close. Cancel safe.
    pub(crate) async fn until_void(&self, keys: &Keys, peer: &Certificate) -> (CloseCode, String) {
        let (mut current, mut revoked) = (self.keys.subscribe(), self.revoked.clone());
        // A member keeps watch over the certificate that it was shown, and must see the new one.
        let is_outdated = |now: &Arc<Keys>| {
            now.trust_in(keys).any(|is_trusted| !is_trusted)
                || peer.identity.role == Role::Node && !std::ptr::eq(&**now, keys)
        };
        loop {
            if let Some(objection) = self.objection_to(peer) {
                return (CloseCode::Denied, format!("these credentials have {objection}"));
            }
            tokio::select! {
                () = sleep(peer.time_left().min(CLOCK_INTERVAL)) => {}
                Ok(()) = revoked.changed() => {}
                _ = current.wait_for(is_outdated) => {
                    return (CloseCode::Reconnect, "the node has new credentials".into());
                }
            }
        }
    }

    /// Logs daily that the credentials will expire, for the last third of their life or 30 days at most.
    pub(crate) async fn warn_of_expiry(self: &Arc<Self>) -> Infallible {
        let mut last = None;
        loop {
            let keys = self.fresh_keys().await;
            let (left, expires) = (keys.own.time_left(), keys.own.expiry());
            let notice = (keys.own.serial.clone(), left.as_nanos().div_ceil(DAY.as_nanos()));
            let is_near = left <= WARNING_PERIOD.min(keys.own.lifetime() / 3);
            if is_near && last.replace(notice.clone()) != Some(notice) {
                if left.is_zero() {
                    tracing::error!("the node's credentials have expired: nobody can connect");
                } else {
                    tracing::warn!("the node's credentials expire at {expires}");
                }
            }
            sleep((left / 2).clamp(Duration::from_secs(1), CLOCK_INTERVAL)).await;
        }
    }

    /// When the node's credentials expire, in seconds since 1970.
    pub(crate) fn expiry_timestamp(&self) -> u64 {
        let expires = self.keys().own.identity.expires;
        expires.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs()
    }
}

fn is_revoked(certificate: &Certificate, revoked: &Revocations) -> bool {
    Revocation::each_of(certificate).iter().any(|revocation| revoked.contains(revocation))
}

impl std::fmt::Debug for Keyring {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Keyring").finish_non_exhaustive()
    }
}
