//! Why the node closes a connection.

use tuplespace::BoxError;
use tuplespace_quic::CloseCode;

/// Any error converts to one that blames the peer.
pub(super) struct Closing(pub CloseCode, pub String);

impl Closing {
    pub(super) fn moved() -> Self {
        Self(CloseCode::Reconnect, "the cluster's leader or members have changed".into())
    }

    pub(super) fn slow() -> Self {
        Self(CloseCode::Reconnect, "a large frame took too long, and others need its memory".into())
    }

    pub(super) fn ended() -> Self {
        Self(CloseCode::SessionEnded, "the session has ended".into())
    }
}

impl<E: Into<BoxError>> From<E> for Closing {
    fn from(error: E) -> Self {
        Self(CloseCode::Protocol, error.into().to_string())
    }
}
