// The parts of the API's results that the web UI reads, for the type check. /openapi.json describes them in full.

type Child = Node | string | number | null | undefined | false | Child[];
type Props = Record<string, unknown>;
type Access = "read" | "publish" | "admin";
type Role = "hub" | "leaf" | "consumer";
type Metadata = Record<string, string[]>;
type PieceRanges = [number, number][];

/** The parsed URL fragment of the page that is shown. The signal is aborted when the user leaves the page. */
interface Route { parts: string[]; params: URLSearchParams; signal: AbortSignal }
interface Paged { element: HTMLElement; reload: () => Promise<void> }
type Page = (route: Route) => Promise<Child>;

interface Session { operator: string; access: Access; full: boolean }
interface Status {
  name: string; role: Role; network: string; release: string; authority: boolean; address: string;
  hubs: string[]; leaves: number; published: number; pending: number; certificate_expires: string;
  unanswered_requests: number; unanswered_deliveries: number;
  warnings: string[]; counters: { payload_uploaded: number; payload_downloaded: number };
}

interface Condition { kind: "test"; field: string | null; operator: string; value: string }
interface Group { kind: "and" | "or" | "not" | "grant"; parts: Tree[] }
type Tree = Condition | Group;
interface Conversion { query: string; tree: Tree }
type ShownSearch = { query: string; text?: string | null; sources?: string[]; sort?: string | null };
type SavedQuery = ShownSearch & { name: string };
interface Facets {
  counted: number; truncated: boolean;
  facets: { field: string; values: { value: string; hits: number; query: string }[] }[];
}

interface Grant { action: string; price?: string; currency?: string; territory?: string[]; from?: string; until?: string; exclusive?: boolean }
interface Preview { media_type: string; url: string }
interface Hit {
  axoid: string; version: number; publisher: string; published: string; filename: string | null;
  size: number | null; info_hash: string | null; open: boolean; to: string[]; metadata: Metadata;
  grants: Grant[]; sources: string[]; hubs: string[]; found_in: string[];
  licensed?: boolean; not_before?: string; expires?: string; distributors?: string[]; shared?: boolean;
  withdrawn?: boolean; taken_down?: boolean; matched_words?: string[]; matched_grants?: number[]; thumbnail?: Preview; preview?: Preview;
}
interface Results {
  hits: Hit[]; complete: boolean; truncated: boolean; silent_hubs: string[]; answered_hubs: string[];
  skipped_hubs: string[]; hints: string[]; next: string | null;
  total: number; exact_counts: boolean; suggestion: string | null; absent_hubs: string[];
}
interface Details extends Hit {
  withdrawn: boolean; needs_licence: boolean; no_preview: string | null; path: string | null; pinned: boolean; warning?: string;
  library: { version: number; metadata: Metadata; mapped: boolean; outdated: boolean } | null;
  versions: { version: number; published: string; withdrawn: boolean; size: number | null }[];
}
interface ObjectFile { path: string; size: number; url: string | null; preview: string | null }
interface Published {
  axoid: string; version: number; changed: boolean; warnings: string[]; delivery: { state: string; reason?: string };
}

interface LicenceRequest {
  id: string; axoid: string; title: string | null; member: string; publisher: string; incoming: boolean;
  state: string; grant: Grant | null; note: string; reason: string | null; requested: string;
}
interface Licence {
  axoid: string; title: string | null; publisher: string; member: string; grant: Grant | null; until: string | null;
  last_version: number | null; ended: boolean; revoked: boolean; warning?: string;
}
interface Delivery {
  id: string; axoid: string; title: string | null; name: string; size: number; from: string; to: string;
  incoming: boolean; state: string; progress: number; note: string; reason: string | null; offered: string;
  received: string | null; notified: boolean; held_by: string | null; held_until: string | null; transfer: string | null;
}
interface ReportRow {
  axoid: string | null; title: string | null; member: string | null; licences: number; licences_in_force: number;
  fetches: number; bytes: number; last_fetch: string | null;
}
interface TakenDown { axoid: string; publisher: string; time: string; reason: string }

interface Transfer {
  id: string; info_hash: string | null; axoid: string | null; version: number | null; publisher: string | null;
  name: string; state: string; progress: number; size: number; downloaded_bytes: number; uploaded_bytes: number;
  reused_bytes: number; download_rate: number; upload_rate: number; seconds_left: number | null; peers: number;
  error: string | null; remarks?: string[]; path: string | null; pieces: number; held_pieces?: PieceRanges;
  peer_list?: { name: string; client: string; pieces: PieceRanges; uploaded_bytes: number; downloaded_bytes: number }[];
  log?: { time: string; text: string }[];
}
interface StorageUse {
  path: string; free: number; published: number; inbox: number; deliveries: number; unfinished: number;
  used: number; quota: number | null; cached: number | null; not_uploaded: number | null;
  largest: { name: string; axoid: string | null; version: number | null; size: number; pinned: boolean }[];
}
interface Rates { down: number; up: number }
interface Swarm {
  axoid: string; version: number; publisher: string; name: string; size: number; seeds: number; leeches: number;
  downloads: number; public_seeds: number; public_leeches: number; public_downloads: number;
}

interface Following {
  title: string; channel: string | null; feed: string | null; axoid: string | null; publisher: string | null;
  query: string | null; download: boolean; out?: string; reader: string | null; polled: string | null; error: string | null;
}
interface NewsItem {
  axoid: string | null; version: number | null; publisher: string | null; withdrawn: boolean; feed: string | null;
  enclosure: string | null; title: string | null; size: number | null; heard: string;
  fetch: { state: string; error: string | null } | null;
}

interface RuleRun {
  trigger: string; dry_run: boolean; started: string; times: number; done: number; unchanged: number; waiting: number;
  failed: number; omitted: number; error: string | null; steps: { outcome: string; subject: string; detail: string | null }[];
}
interface Rule {
  name: string; description: string | null; action: string | null; schedule: string | null; state: string;
  error: string | null; next_run: string | null; last_run: RuleRun | null;
}
interface Mapping { publisher: string | null; added: string; table: string; objects: number; outdated: number }

interface Participant {
  name: string; role: Role; address: string; release: string | null; features: string[]; hubs: string[];
  leases: { hub: string; objects: number; expires_in_s: number }[];
  traffic: { uploaded: number; downloaded: number } | null;
}
interface RegisteredMember { name: string; role: Role; joined: string; expires: string; revoked: string | null }
interface OpenInvitation { name: string; role: Role; expires: string }
interface Account { name: string; access: Access; added: string; has_password: boolean; token: string | null }
interface Setting {
  key: string; value: string | null; hidden: boolean; example: string; help: string; changed: boolean; overridden: boolean;
}
interface Check { check: string; state: string; finding: string; remedy: string | null }
