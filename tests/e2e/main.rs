//! End-to-end tests of the `eeva` binary. They form one program, which is linked once and lets
//! their waits overlap.

mod cli;
mod client;
mod layers;
mod server;
mod storage;
mod support;
