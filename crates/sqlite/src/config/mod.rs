//! What to open: a database's name, the parameters of its URI, and the environment variables.
//!
//! A parameter outranks its variable. A parameter that is unknown, or a setting that is empty or has two
//! values, is refused rather than ignored, and the database's statements then fail with the reason.
//! Neither an error nor a full name shows a token.

pub(crate) mod full_name;
mod parameters;
mod past;
mod settings;

pub(crate) use parameters::Parameters;
pub(crate) use past::Past;
pub(crate) use settings::{IS_DEFAULT_VFS, Settings, VFS_NAME};
