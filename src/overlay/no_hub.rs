//! What stands in for `hub` in the consumer's tool. No such hub can exist, so nothing here runs.

use axep_certs::Certificate;
use axep_core::frame::Function;
use axep_core::object::{InfoHash, SignedRecord};
use axep_proto::Name;
use axep_proto::messages::Refusal;
use bytes::Bytes;

use super::session::Caller;

pub enum Hub {}

impl Hub {
    pub async fn serve_leaf(&self, _: &Caller, _: Function, _: Bytes) -> Result<Bytes, Refusal> {
        match *self {}
    }

    pub async fn gather(&self, _: Function, _: &Name, _: Bytes) -> Result<Bytes, Refusal> {
        match *self {}
    }

    pub async fn recertify(&self, _: &Name, _: Bytes) -> Result<Certificate, Refusal> {
        match *self {}
    }

    pub async fn refresh(&self) -> Result<(), Refusal> {
        match *self {}
    }

    pub fn charge(&self, _: &str, _: u32) -> Result<(), Refusal> {
        match *self {}
    }

    pub fn swarm_size(&self, _: &InfoHash) -> (usize, usize) {
        match *self {}
    }

    pub fn forget(&self, _: &str) {}

    pub fn mark_restricted(&self, _: u64, _: &[(u64, SignedRecord)]) {}
}
