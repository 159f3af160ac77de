//! An established connection.

use crate::{Info, transport::Session};

pub(crate) struct Connection {
    pub session: Session,
    /// What the server reported when the connection was made. Limits may change with a restart.
    pub info: Info,
    pub address: String,
}
