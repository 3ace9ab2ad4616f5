//! Turns a handler's reply into hyper's.

use std::any::Any;
use std::convert::Infallible;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::body::{Body, Frame};
use hyper::header::{CONTENT_LENGTH, HeaderMap, HeaderName, HeaderValue};

use super::streams::Stream;
use crate::EventStream;
use crate::http::{Content, Response};
use crate::pipe::Pipe;

/// hyper gets a body in pieces of this length, so that a reader's progress shows.
pub(super) const PIECE_BYTES: usize = 16 * 1024;

enum Source {
    Whole(Bytes),
    Events(Rc<Pipe>),
}

/// A reply's body.
pub(super) struct Reply {
    source: Source,
    stream: Stream,
    _guard: Option<Box<dyn Any>>,
}

pub(super) fn convert(response: Response, stream: Stream, omits_body: bool) -> hyper::Response<Reply> {
    let mut headers = HeaderMap::with_capacity(8);
    for (name, value) in response.headers.iter() {
        headers.append(
            HeaderName::from_lowercase(name).expect("names are written in lower case"),
            HeaderValue::from_bytes(value).expect("values are checked when they are added"),
        );
    }
    let may_have_body = response.may_have_body();
    headers.extend(
        response.body.length().filter(|_| may_have_body).map(|length| (CONTENT_LENGTH, length.into())),
    );
    if response.closes {
        stream.close_connection();
    }
    let source = match response.body.0 {
        _ if omits_body || !may_have_body => Source::Whole(Bytes::new()),
        Content::Owned(bytes) => Source::Whole(bytes.into()),
        Content::Shared(bytes) => Source::Whole(bytes),
        Content::Events(keepalive, serve) => {
            let pipe = stream.open_pipe();
            crate::spawn(serve(EventStream::on_pipe(pipe.clone(), keepalive)));
            Source::Events(pipe)
        }
        Content::Upgrade(_) => unreachable!("an upgrade is accepted only on HTTP/1.1"),
    };
    stream.set_stalled(true);
    let mut converted = hyper::Response::new(Reply { source, stream, _guard: response.guard });
    (*converted.status_mut(), *converted.headers_mut()) = (response.status, headers);
    converted
}

impl Body for Reply {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let piece = match &mut self.source {
            Source::Whole(bytes) => {
                Poll::Ready((!bytes.is_empty()).then(|| bytes.split_to(bytes.len().min(PIECE_BYTES))))
            }
            Source::Events(pipe) => pipe.poll_take(cx, PIECE_BYTES),
        };
        // After a piece, hyper asks again as soon as the client allows it to send more.
        self.stream.set_stalled(piece.is_ready());
        piece.map(|piece| piece.map(Frame::data).map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        matches!(&self.source, Source::Whole(bytes) if bytes.is_empty())
    }
}
