//! Running quinn on a [`Pump`].

use std::io;
use std::net::UdpSocket;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Instant;

use quinn::{AsyncTimer, AsyncUdpSocket, Runtime, TokioRuntime};

use crate::Pump;

#[derive(Debug)]
pub(crate) struct OnPump(pub Arc<Pump>);

impl Runtime for OnPump {
    fn new_timer(&self, due: Instant) -> Pin<Box<dyn AsyncTimer>> {
        TokioRuntime.new_timer(due)
    }

    fn spawn(&self, task: Pin<Box<dyn Future<Output = ()> + Send>>) {
        self.0.spawn(task);
    }

    #[cfg(unix)]
    fn wrap_udp_socket(&self, socket: UdpSocket) -> io::Result<Arc<dyn AsyncUdpSocket>> {
        Ok(Arc::new(unix::Udp::new(socket, &self.0)?))
    }

    /// The I/O thread then always watches it.
    #[cfg(not(unix))]
    fn wrap_udp_socket(&self, socket: UdpSocket) -> io::Result<Arc<dyn AsyncUdpSocket>> {
        TokioRuntime.wrap_udp_socket(socket)
    }
}

#[cfg(unix)]
mod unix {
    use std::io::IoSliceMut;
    use std::net::SocketAddr;
    use std::task::{Context, Poll};

    use quinn::UdpPoller;
    use quinn::udp::{RecvMeta, Transmit, UdpSocketState};

    use super::*;
    use crate::socket::Socket;
    use crate::transport::MAX_DATAGRAM;

    #[derive(Debug)]
    pub(super) struct Udp {
        socket: Socket<UdpSocket>,
        state: UdpSocketState,
    }

    impl Udp {
        pub(super) fn new(socket: UdpSocket, pump: &Arc<Pump>) -> io::Result<Self> {
            // This also keeps the socket from blocking.
            let state = UdpSocketState::new((&socket).into())?;
            Ok(Self { socket: Socket::new(socket, Some(pump)), state })
        }
    }

    /// A client's endpoint has one connection, and so one of these.
    #[derive(Debug)]
    struct Writer(Arc<Udp>);

    impl UdpPoller for Writer {
        fn poll_writable(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
            self.0.socket.poll_writable(cx)
        }
    }

    impl AsyncUdpSocket for Udp {
        fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
            Box::pin(Writer(self))
        }

        fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
            self.socket.try_write(|io| self.state.send(io.into(), transmit))
        }

        fn poll_recv(
            &self,
            cx: &mut Context,
            buffers: &mut [IoSliceMut<'_>],
            meta: &mut [RecvMeta],
        ) -> Poll<io::Result<usize>> {
            match self.socket.poll_read(cx, |io| self.state.recv(io.into(), buffers, meta)) {
                // Such an error is about one packet, and would end the endpoint.
                Poll::Ready(Err(_)) => {
                    cx.waker().wake_by_ref();
                    Poll::Pending
                }
                other => other,
            }
        }

        fn local_addr(&self) -> io::Result<SocketAddr> {
            self.socket.io.local_addr()
        }

        fn max_transmit_segments(&self) -> usize {
            self.state.max_gso_segments()
        }

        /// quinn's buffer has room for 32 times this many of the largest datagrams. The system joins up to
        /// 64 datagrams, which would make that 13 MB, but never more than 64 KiB of them.
        fn max_receive_segments(&self) -> usize {
            self.state.gro_segments().min((64usize << 10).div_ceil(MAX_DATAGRAM.into()))
        }

        fn may_fragment(&self) -> bool {
            self.state.may_fragment()
        }
    }
}
