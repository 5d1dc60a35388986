//! The web UI: static files that are compiled into the binary. All data comes from the API.

use axum::Router;
use axum::extract::Path;
use axum::http::StatusCode;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use axum::routing::get;

/// The content security policy. It allows no inline code, no other origin, and no way to turn a
/// string into markup.
const CSP: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    media-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! assets {
    ($($name:literal)+) => { &[$(($name, include_str!(concat!("assets/", $name)))),+] };
}

const ASSETS: &[(&str, &str)] = assets! {
    "index.html" "icon.svg" "base.css" "pages.css"
    "api.js" "charts.js" "dom.js" "fields.js" "format.js" "hits.js" "live.js" "main.js" "media.js" "parts.js" "trade.js"
    "upload.js" "widgets.js"
    "pages/collection.js" "pages/deliveries.js" "pages/licences.js" "pages/report.js"
    "pages/mappings.js" "pages/members.js" "pages/network.js" "pages/news.js" "pages/object.js"
    "pages/operators.js" "pages/publish.js" "pages/rules.js" "pages/search.js" "pages/settings.js"
    "pages/sign-in.js" "pages/tracker.js" "pages/transfers.js"
    "search/editors.js" "search/form.js" "search/outcome.js" "search/sidebar.js" "search/tree.js"
};

/// The routes that serve the web UI's files.
pub fn router<S: Clone + Send + Sync + 'static>() -> Router<S> {
    Router::new()
        .route("/", get(async || asset("index.html")))
        .route("/favicon.ico", get(async || asset("icon.svg")))
        .route("/assets/{*name}", get(async |Path(name): Path<String>| asset(&name)))
}

fn asset(name: &str) -> Response {
    let Some((_, text)) = ASSETS.iter().find(|(known, _)| *known == name) else {
        return StatusCode::NOT_FOUND.into_response();
    };
    let kind = format!("{}; charset=utf-8", mime_guess::from_path(name).first_or_text_plain());
    ([(CONTENT_TYPE, kind)], [(CONTENT_SECURITY_POLICY, CSP)], *text).into_response()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_asset_is_served_and_none_names_another_site() {
        let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("src/ui/assets");
        let files = walkdir::WalkDir::new(root).into_iter().map(Result::unwrap);
        assert_eq!(files.filter(|file| file.file_type().is_file()).count(), ASSETS.len());
        for (name, text) in ASSETS {
            let no_sites = ["http://www.w3.org/2000/svg", "s3://bucket/prefix"];
            let text = no_sites.iter().fold((*text).to_owned(), |text, url| text.replace(url, ""));
            assert!(!text.contains("://"), "{name}");
        }
    }
}
