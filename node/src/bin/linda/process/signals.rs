//! The signals that ask the command to stop.

use std::io;

use crate::output::{Exit, Outcome};

/// Catches SIGINT and SIGTERM from when it is made. Catching a hang-up would defeat `nohup`.
#[cfg(unix)]
pub struct Signals([(tokio::signal::unix::Signal, u8); 2]);

#[cfg(unix)]
impl Signals {
    pub fn catch() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        let catch = |kind: SignalKind| io::Result::Ok((signal(kind)?, kind.as_raw_value() as u8));
        Ok(Self([catch(SignalKind::interrupt())?, catch(SignalKind::terminate())?]))
    }

    /// Waits for the next one, and returns its number. Cancel safe.
    pub async fn next(&mut self) -> u8 {
        std::future::poll_fn(|cx| {
            let caught = self
                .0
                .iter_mut()
                .find_map(|(signal, number)| signal.poll_recv(cx).is_ready().then_some(*number));
            caught.map_or(std::task::Poll::Pending, std::task::Poll::Ready)
        })
        .await
    }
}

#[cfg(not(unix))]
pub struct Signals;

#[cfg(not(unix))]
impl Signals {
    pub fn catch() -> io::Result<Self> {
        Ok(Self)
    }

    pub async fn next(&mut self) -> u8 {
        _ = tokio::signal::ctrl_c().await;
        2
    }
}

impl Signals {
    /// Runs `work`, but drops it if a signal comes first.
    pub async fn interrupt<T, E: Into<Exit>>(
        &mut self,
        work: impl IntoFuture<Output = Result<T, E>>,
    ) -> Outcome<T> {
        tokio::select! {
            biased;
            signal = self.next() => Err(Exit::signalled(signal)),
            done = work => done.map_err(Into::into),
        }
    }
}
