//! Noticing that the writer has been replaced, or that the remote is gone.

use tokio::time::sleep;

use crate::{Error, Result, format::names, keeper::Desk, log::fence};

/// Its own epoch is looked for with one in so many confirmations.
const POLLS_PER_OWN_LOOK: u64 = 5;

/// Ends only with the reason to stop. An idle writer makes no other request.
pub(super) async fn epoch(desk: &Desk) -> Result<()> {
    let (link, epoch) = (&desk.link, desk.namer.epoch);
    for poll in 1u64.. {
        tokio::select! {
            () = sleep(link.tuning().poll) => {}
            () = desk.doubt.notified() => {}
        }
        fence::confirm(link, epoch).await?;
        let own = names::writer(epoch);
        if poll.is_multiple_of(POLLS_PER_OWN_LOOK) && link.get(&own).await?.is_none() {
            return Err(Error::Damaged(format!(
                "{own} was deleted while in use, and perhaps all the rest"
            )));
        }
    }
    Ok(())
}
