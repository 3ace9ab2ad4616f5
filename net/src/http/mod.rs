//! HTTP. A handler sees one [`Request`] type and returns one [`Response`] type, however they travel.
//!
//! - [`http1`] serves HTTP/1. An ordinary head is read by [`plain`], in place. Any other goes to hyper, in [`decoder`].
//! - [`http2`] is hyper's.

mod body;
mod decoder;
mod explain;
mod head;
pub(crate) mod http1;
pub(crate) mod http2;
mod io;
mod plain;
mod request;
mod response;

pub use self::body::BodyError;
pub use self::request::Request;
pub use self::response::{Body, Headers, Response};
pub(crate) use self::response::{Content, Takeover};

/// The most that a request line and its headers may take.
const MAX_HEAD_BYTES: usize = 32 * 1024;
