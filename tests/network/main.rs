//! The built `axep` program as its users run it: separate processes, all on loopback.

mod api;
mod audit;
mod backup;
mod bad_input;
mod catalogues;
mod channels;
mod damage;
mod data;
mod database;
mod editors;
mod examples;
mod federation;
mod guard;
mod harness;
mod harvests;
#[cfg(unix)]
mod hostile;
mod kills;
mod leases;
mod library;
mod main_job;
mod membership;
mod middleboxes;
mod monitor;
mod offline_authority;
mod old_homes;
mod open;
mod outside_feeds;
mod plain_files;
mod publishing;
mod reach;
mod real_data;
mod renewal;
mod restart;
mod restricted;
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
