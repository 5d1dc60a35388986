//! A cache of the certificates that stored records refer to, so that no read has to join them.

use std::collections::HashMap;
use std::sync::Mutex;

use axep_certs::Certificate;
use axep_core::tasks::lock;

use crate::error::StoreError;
use crate::sql::{Pool, Sql};

#[derive(Default)]
pub(crate) struct Signers {
    by_id: Mutex<HashMap<i64, Certificate>>,
    ids: Mutex<HashMap<Certificate, i64>>,
}

impl Signers {
    pub async fn load(pool: &Pool) -> Result<Self, StoreError> {
        let signers = Self::default();
        let query = Sql::new("SELECT id, certificate FROM signers");
        for (id, der) in query.fetch_all::<(i64, Vec<u8>)>(pool).await? {
            signers.remember(id, Certificate::from_der(der));
        }
        Ok(signers)
    }

    fn remember(&self, id: i64, certificate: Certificate) {
        lock(&self.by_id).insert(id, certificate.clone());
        lock(&self.ids).insert(certificate, id);
    }

    pub fn certificate(&self, id: i64) -> Result<Certificate, StoreError> {
        let found = lock(&self.by_id).get(&id).cloned();
        found.ok_or_else(|| StoreError::damaged(format!("signer {id} is missing")))
    }

    pub fn all(&self) -> HashMap<i64, Certificate> {
        lock(&self.by_id).clone()
    }

    /// Returns the id of a certificate, and stores the certificate if it is new. Do not call it
    /// inside a transaction: it may need the writer.
    pub async fn id(&self, certificate: &Certificate, pool: &Pool) -> Result<i64, StoreError> {
        if let Some(id) = lock(&self.ids).get(certificate) {
            return Ok(*id);
        }
        let mut transaction = pool.begin().await?;
        let known =
            Sql::new("SELECT id FROM signers WHERE certificate = $1").bind(certificate.der());
        let id = match known.fetch_optional(&mut transaction).await? {
            Some(id) => id,
            None => {
                let sql = "INSERT INTO signers (id, certificate) \
                           SELECT COALESCE(MAX(id), 0) + 1, $1 FROM signers RETURNING id";
                Sql::new(sql).bind(certificate.der()).fetch_one(&mut transaction).await?
            }
        };
        transaction.commit().await?;
        self.remember(id, certificate.clone());
        Ok(id)
    }
}
