//! The built `axep` program as its users run it: separate processes, all on loopback.

mod api;
mod bad_input;
mod data;
mod federation;
mod harness;
mod leases;
mod main_job;
mod membership;
mod monitor;
mod open;
mod publishing;
mod real_data;
mod restart;
mod searching;
mod tracker;
