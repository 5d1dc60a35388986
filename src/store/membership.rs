//! The authority's books: invitations, and the members that they let in.

use axep_certs::{Certificate, Role};

use super::{Store, StoreError};

/// An invitation as the authority knows it.
#[derive(Clone, Debug)]
pub struct Invited {
    /// The name that it grants.
    pub name: String,
    /// The role that it grants.
    pub role: Role,
    /// Seconds since 1970.
    pub expires: i64,
    /// What it was exchanged for, once it has been used.
    pub certificate: Option<Certificate>,
}

/// A member on the authority's list.
#[derive(Clone, Debug)]
pub struct Admission {
    /// Its certified name.
    pub name: String,
    /// Its certified role.
    pub role: Role,
    /// Seconds since 1970.
    pub joined: i64,
    /// Its certificate.
    pub certificate: Certificate,
}

impl Store {
    /// Files an invitation under the digest of its secret.
    pub async fn invite(&self, digest: &[u8], invited: &Invited) -> Result<(), StoreError> {
        let sql = "INSERT INTO invitations (digest, name, role, expires) VALUES ($1, $2, $3, $4)";
        let query = sqlx::query(sql).bind(digest).bind(&invited.name);
        query.bind(invited.role.to_string()).bind(invited.expires).execute(&self.writer).await?;
        Ok(())
    }

    /// The invitation filed under `digest`.
    pub async fn invitation(&self, digest: &[u8]) -> Result<Option<Invited>, StoreError> {
        let sql = "SELECT name, role, expires, certificate FROM invitations WHERE digest = $1";
        let query = sqlx::query_as::<_, (_, String, _, Option<Vec<u8>>)>(sql).bind(digest);
        let Some((name, role, expires, der)) = query.fetch_optional(&self.readers).await? else {
            return Ok(None);
        };
        let role = role.parse().map_err(StoreError::damaged)?;
        Ok(Some(Invited { name, role, expires, certificate: der.map(Certificate::from_der) }))
    }

    /// Lists a member and uses up its invitation, unless the name is taken. An invitation grants
    /// one name, so this also keeps two callers from sharing one.
    pub async fn admit(&self, member: &Admission, digest: &[u8]) -> Result<bool, StoreError> {
        let mut transaction = self.writer.begin().await?;
        let sql = "INSERT INTO members (name, role, joined, certificate) VALUES ($1, $2, $3, $4) \
                   ON CONFLICT DO NOTHING";
        let query = sqlx::query(sql).bind(&member.name).bind(member.role.to_string());
        let query = query.bind(member.joined).bind(member.certificate.der());
        if query.execute(&mut *transaction).await?.rows_affected() == 0 {
            return Ok(false);
        }
        let query = sqlx::query("UPDATE invitations SET certificate = $1 WHERE digest = $2");
        query.bind(member.certificate.der()).bind(digest).execute(&mut *transaction).await?;
        transaction.commit().await?;
        Ok(true)
    }

    /// Everyone who has joined, by name.
    pub async fn members(&self) -> Result<Vec<Admission>, StoreError> {
        let sql = "SELECT name, role, joined, certificate FROM members ORDER BY name";
        let rows =
            sqlx::query_as::<_, (_, String, _, Vec<u8>)>(sql).fetch_all(&self.readers).await?;
        let admission = |(name, role, joined, der): (_, String, _, _)| {
            let role = role.parse().map_err(StoreError::damaged)?;
            Ok(Admission { name, role, joined, certificate: Certificate::from_der(der) })
        };
        rows.into_iter().map(admission).collect()
    }
}
