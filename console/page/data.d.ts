// The JSON that src/views and src/rules/preview.rs write. Times are seconds since the Unix epoch.

type Json = string | number | boolean | null | Json[] | { [name: string]: Json };
type Fields = Record<string, Json>;
type Health = "gone" | "refused" | "cut_off" | "name_taken" | "lagging" | "updating" | "healthy";

interface Rates {
  passed_per_second: number;
  blocked_per_second: number;
  errors_per_second: number;
  in_flight: number;
  latency_ms: number | null;
  p50_ms: number | null;
  p99_ms: number | null;
}

interface Session {
  now: number;
  user: string | null;
  can_edit: boolean;
  fault: string | null;
}

interface Apps extends Session {
  apps: (Rates & { name: string; instances: number; troubles: number })[];
}

interface App extends Session {
  name: string;
  total: Rates;
  instances: InstanceRow[];
  gone_instances: InstanceRow[];
  resources: FleetResource[];
  documents: DocumentSummary[];
}

interface InstanceRow extends Rates {
  id: string;
  runtime: "sluicegate" | "sentinel";
  health: Health;
  heard_at: number;
  revisions: (number | null)[];
  errors: string[];
  warnings: string[];
}

interface FleetResource extends Rates {
  name: string;
  state: ResourceState;
  rules: number;
  limit: number | null;
}

interface FleetResourceDetail extends FleetResource {
  in_force: RuleInForce[];
  instances: FleetResource[];
}

interface RuleInForce {
  rule: string;
  kind: string;
  description: string;
  dry_run: boolean;
  instances: number;
  blocked_per_second: number;
  waiting: number;
  open: number;
  keys: [key: string, hits: number][];
}

interface Revision {
  number: number;
  source: string;
  time: number;
  author: string | null;
}

interface RevisionRow extends Revision {
  document: number | null;
}

interface DocumentSummary {
  source: string;
  tag: string;
  revision: Revision | null;
  running: number;
  error: string | null;
}

type Column = "passed" | "blocked" | "errors" | "in_flight" | "p50_ms" | "p99_ms" | "latency_ms" | "flow_limit" | "concurrency_limit";
type FleetHistory = { time: number[]; changes: RevisionRow[] } & Record<Column, (number | null)[]>;

interface WrittenRule {
  section: string;
  index: number;
  others_on_resource: number;
  fields: Fields;
}

interface Written {
  tag: string;
  text: string | null;
  is_sentinel: boolean;
  kind: string | null;
  rules: WrittenRule[] | null;
  warnings: string[];
}

interface Edit {
  section: string;
  rule: WrittenRule | null;
  fields: [name: string, value: Json][] | null;
}

interface Preview {
  text: string;
  is_merged: boolean;
  difference: string[];
  changed_rules: number;
  warnings: { message: string; line: number }[];
  limits: ProposedLimit[];
}

interface ProposedLimit {
  resource: string;
  kind: "flow" | "concurrency";
  limit: number;
  shared: boolean;
  by: string | null;
  is_scoped: boolean;
}
