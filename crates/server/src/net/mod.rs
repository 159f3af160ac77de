//! Listening, and the life of a connection.

mod authority;
mod listener;
mod ports;
mod unix;

pub(crate) use self::{
    listener::Listener,
    ports::{Port, TcpPort},
};
