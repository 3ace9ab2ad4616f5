//! Serves HTTP/1 on one connection: reads a request, has it handled, writes the reply, and goes round again.

mod read;
mod write;

use std::future::poll_fn;
use std::rc::Rc;

use self::read::Exchange;
use super::body::Rest;
use crate::handler::{End, Handler};
use crate::peer::{Peer, Phase};
use crate::{Drain, clock};

pub(crate) async fn serve(peer: &Rc<Peer>, handler: &impl Handler, drain: &Drain) -> End {
    loop {
        let Exchange { request, mut manner, awaits_continue } = match read::request(peer).await {
            Ok(exchange) => exchange,
            Err(end) => return end,
        };
        peer.phase.set(Phase::Handling);
        // After a body, or from an old client, a stray line break may still be on its way.
        let is_last = manner.closes && !manner.is_1_0 && request.body_length() == Some(0);
        let rest = request.rest.clone();
        let response = handler.handle(request).await;

        let is_read = match rest.map(|rest| rest.replace(Rest::Broken)).filter(|rest| !rest.is_done()) {
            Some(rest) => !awaits_continue && Box::pin(rest.skip(peer)).await,
            None => true,
        };
        manner.closes |= response.closes || !is_read || drain.begun();
        peer.phase.set(Phase::Idle(clock::now()));
        peer.holds_poll.set(false);
        let takeover = write::response(&mut peer.socket.borrow_mut(), response, &mut manner);
        match takeover {
            Some(takeover) => return End::TakenOver(takeover),
            None if is_last && peer.socket.borrow().unconsumed().is_empty() => return End::Finished,
            None if manner.closes => return End::Closing,
            None => {}
        }
        // A client that pipelines and does not read is not served further.
        if poll_fn(|cx| peer.socket.borrow_mut().poll_room(cx)).await.is_err() {
            return End::Abandoned;
        }
    }
}
