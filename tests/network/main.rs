//! The built `axep` program as its users run it: separate processes, all on loopback.

mod api;
mod bad_input;
mod channels;
mod data;
mod examples;
mod federation;
mod harness;
mod leases;
mod library;
mod main_job;
mod membership;
mod monitor;
mod offline_authority;
mod open;
mod outside_feeds;
mod plain_files;
mod publishing;
mod real_data;
mod renewal;
mod restart;
mod revocation;
mod rules;
#[expect(dead_code, reason = "the interop tests and the benchmarks use more of it")]
mod running;
mod searching;
mod torrent;
mod torrent_sources;
mod tracker;
mod versions;
mod web;
