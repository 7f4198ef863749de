SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE FUNCTION public.refuse_audit_change() RETURNS trigger
    LANGUAGE plpgsql
    AS $$ BEGIN RAISE EXCEPTION 'the audit log is append-only'; END $$;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE public.alembic_version (
    version_num character varying(32) NOT NULL
);
CREATE TABLE public.audit (
    id bigint NOT NULL,
    at_ms bigint NOT NULL,
    rollout bigint,
    flag text,
    from_percent text,
    to_percent text,
    action text NOT NULL,
    actor text NOT NULL,
    reason text NOT NULL,
    evidence text NOT NULL,
    hash text NOT NULL
);
CREATE TABLE public.flag_reads (
    rollout bigint NOT NULL,
    read_at double precision NOT NULL
);
CREATE TABLE public.flags (
    key text NOT NULL,
    document text NOT NULL,
    ramped text,
    revision bigint NOT NULL
);
CREATE TABLE public.handled_alerts (
    rollout bigint NOT NULL,
    alert text NOT NULL
);
CREATE TABLE public.head (
    id integer NOT NULL,
    audit_entries bigint NOT NULL,
    flags_revision bigint NOT NULL,
    audit_hash text NOT NULL,
    freeze_reason text,
    destination text,
    destination_token text
);
CREATE TABLE public.measurements (
    rollout bigint NOT NULL,
    guard text NOT NULL,
    at double precision NOT NULL,
    canary_weight double precision NOT NULL,
    control_weight double precision NOT NULL,
    canary double precision,
    control double precision
);
CREATE TABLE public.outbox (
    id bigint NOT NULL,
    notifier text,
    error text,
    message text NOT NULL,
    created_at double precision NOT NULL,
    due_at double precision,
    attempts integer NOT NULL
);
CREATE SEQUENCE public.outbox_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.outbox_id_seq OWNED BY public.outbox.id;
CREATE TABLE public.rollouts (
    id bigint NOT NULL,
    flag text NOT NULL,
    state text NOT NULL,
    schedule text NOT NULL,
    progress text NOT NULL,
    fingerprint text NOT NULL,
    verdicts text NOT NULL,
    latest boolean NOT NULL,
    troubled boolean NOT NULL,
    version bigint NOT NULL,
    anchor text,
    waiting_for text,
    waiting_until double precision,
    checked_at double precision,
    due_at double precision,
    retreated_at double precision,
    started_at double precision NOT NULL,
    lease double precision NOT NULL,
    scheduled_at double precision,
    store text DEFAULT 'builtin'::text NOT NULL,
    urgent boolean DEFAULT false NOT NULL,
    lane_systems text DEFAULT ''::text NOT NULL,
    lane_queries text DEFAULT ''::text NOT NULL
);
CREATE SEQUENCE public.rollouts_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.rollouts_id_seq OWNED BY public.rollouts.id;
CREATE TABLE public.thinned_measurements (
    rollout bigint NOT NULL,
    guard text NOT NULL,
    at double precision NOT NULL,
    canary_weight double precision NOT NULL,
    control_weight double precision NOT NULL,
    canary double precision,
    control double precision
);
CREATE TABLE public.workers (
    name text NOT NULL,
    seen_at double precision NOT NULL,
    lateness double precision NOT NULL
);
ALTER TABLE ONLY public.outbox ALTER COLUMN id SET DEFAULT nextval('public.outbox_id_seq'::regclass);
ALTER TABLE ONLY public.rollouts ALTER COLUMN id SET DEFAULT nextval('public.rollouts_id_seq'::regclass);
INSERT INTO public.alembic_version VALUES ('0004');
INSERT INTO public.audit VALUES (1, 1767603660000, NULL, 'checkout-v2', NULL, '0', 'flag_created', 'deployer', 'created', '[{"before": null, "after": {"key": "checkout-v2", "enabled": true, "killed": false, "bucketing": "murmur3", "salt": "checkout-v2:v1", "bucket_by": null, "variants": {"a": 70, "b": 30}, "overrides": {"u_qa": true}, "rules": [], "groups": [{"id": "staff", "match": [{"attr": "staff", "op": "eq", "value": true}], "percent": 100, "bucket_by": null}], "percent": 0}}]', '3ca7f4635dbb93d199b9e63bf9b5538e83e0b9d431bdd0128cac955c82911ff4');
INSERT INTO public.audit VALUES (2, 1767603660000, 1, 'checkout-v2', '0', '0', 'started', 'oncall', 'started: 25%, 50%, 100%', '[]', '1ec49497d78c20d4787087ba4a72ee8fe5b83bb36ba1e4b8870cd582f5cb0374');
INSERT INTO public.audit VALUES (3, 1767603675000, 1, 'checkout-v2', '0', '25', 'advanced', 'worker', 'errors: the service failed 3 of 3,000 requests (0.1%), limit 1%; p95: the service had 3,000 requests, 3 slower than 500ms: p95 about 213ms, limit 500ms; custom: the value is 200, limit 1', '[{"name": "errors", "verdict": "healthy", "reason": "the service failed 3 of 3,000 requests (0.1%), limit 1%", "value": 0.001, "control": null, "limit": 0.01, "unit": "ratio", "counts": {"requests": 3000.0, "errors": 3.0}, "from": "2026-01-05T09:01:00.000Z", "to": "2026-01-05T09:01:12.000Z", "query": "label_replace(sum(rate(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[5m])) / sum(rate(requests_total{job=\"checkout\",cohort=\"on\"}[5m])), \"cohort\", \"canary\", \"\", \"\") or label_replace(sum(rate(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[5m])) / sum(rate(requests_total{job=\"checkout\",cohort=\"off\"}[5m])), \"cohort\", \"control\", \"\", \"\")"}, {"name": "p95", "verdict": "healthy", "reason": "the service had 3,000 requests, 3 slower than 500ms: p95 about 213ms, limit 500ms", "value": 0.2131668624909908, "control": null, "limit": 0.5, "unit": "seconds", "counts": {"requests": 3000.0, "slow": 3.0}, "from": "2026-01-05T09:01:00.000Z", "to": "2026-01-05T09:01:12.000Z", "query": "label_replace(histogram_quantile(0.95, sum by (le) (rate(latency_seconds_bucket{job=\"checkout\",cohort=\"on\"}[5m]))), \"cohort\", \"canary\", \"\", \"\") or label_replace(histogram_quantile(0.95, sum by (le) (rate(latency_seconds_bucket{job=\"checkout\",cohort=\"off\"}[5m]))), \"cohort\", \"control\", \"\", \"\")"}, {"name": "custom", "verdict": "healthy", "reason": "the value is 200, limit 1", "value": 199.99999999999997, "control": null, "limit": 1.0, "unit": "number", "counts": {"series": 1}, "from": "2026-01-05T09:01:00.000Z", "to": "2026-01-05T09:01:12.000Z", "query": "sum(rate(requests_total[1m]))"}]', '7b8da1a2157c87129a6f274dc8064a1d776f7ea40a94567e5d33aaf3953d0420');
INSERT INTO public.audit VALUES (4, 1767603720000, 2, 'undone', '0', '0', 'started', 'oncall', 'created the flag at 0% and started: 5%, 25%, 100%', '[]', '84b00381f5f2e0bfcb4a8139e12d3a0a33cc49c8e1babda7aaf90093b83bbdb1');
INSERT INTO public.audit VALUES (5, 1767603720000, 2, 'undone', '0', '0', 'rolling_back', 'oncall', 'complaints', '[]', '4e78373a18caaf4834ebe8aaf7aeb65c8b9564bda7db344c8491616e0399e7fd');
INSERT INTO public.audit VALUES (6, 1767603720000, 2, 'undone', '0', '0', 'rolled_back', 'oncall', 'complaints', '[]', '0d7ec162aa6a84143635485a9f23aef2c380cbe6b3dd4a74e7902ff7bbadcfd2');
INSERT INTO public.flags VALUES ('checkout-v2', '{"key": "checkout-v2", "enabled": true, "killed": false, "bucketing": "murmur3", "salt": "checkout-v2:v1", "bucket_by": null, "variants": {"a": 70, "b": 30}, "overrides": {"u_qa": true}, "rules": [], "groups": [{"id": "staff", "match": [{"attr": "staff", "op": "eq", "value": true}], "percent": 100, "bucket_by": null}], "percent": 25}', NULL, 1767603675000);
INSERT INTO public.flags VALUES ('undone', '{"key": "undone", "enabled": true, "killed": false, "bucketing": "murmur3", "salt": "undone:v1", "bucket_by": null, "variants": {}, "overrides": {}, "rules": [], "groups": [], "percent": 0}', NULL, 1767603720000);
INSERT INTO public.head VALUES (1, 6, 1767603720000, '0d7ec162aa6a84143635485a9f23aef2c380cbe6b3dd4a74e7902ff7bbadcfd2', NULL, 'the file /var/lib/rollout/flags.json on worker-1', 'e1974e3386a2acb4de91ea40508daa16');
INSERT INTO public.measurements VALUES (1, 'errors', 1767603675, 3000, 0, 0.001, NULL);
INSERT INTO public.measurements VALUES (1, 'p95', 1767603675, 3000, 0, 0.2131668624909908, NULL);
INSERT INTO public.measurements VALUES (1, 'custom', 1767603675, 1, 0, 199.99999999999997, NULL);
INSERT INTO public.measurements VALUES (1, 'errors', 1767603690, 749, 2249, 0, 0.0008892841262783459);
INSERT INTO public.measurements VALUES (1, 'p95', 1767603690, 750, 2250, 0.21433326494600025, 0.21355545631280776);
INSERT INTO public.measurements VALUES (1, 'custom', 1767603690, 1, 0, 196.07185185185185, NULL);
INSERT INTO public.measurements VALUES (1, 'errors', 1767603705, 750, 2250, 0.0013333333333333333, 0.0008888888888888889);
INSERT INTO public.measurements VALUES (1, 'p95', 1767603705, 750, 2250, 0.21200219175459828, 0.2127784611777782);
INSERT INTO public.measurements VALUES (1, 'custom', 1767603705, 1, 0, 192.18296296296296, NULL);
INSERT INTO public.measurements VALUES (1, 'errors', 1767603720, 750, 2250, 0.0013333333333333333, 0.0008888888888888889);
INSERT INTO public.measurements VALUES (1, 'p95', 1767603720, 750, 2250, 0.21433326494600025, 0.21355545631280776);
INSERT INTO public.measurements VALUES (1, 'custom', 1767603720, 1, 0, 188.29407407407408, NULL);
INSERT INTO public.outbox VALUES (1, NULL, NULL, '{"kind": "rolled_back", "title": "undone was rolled back from 0% to 0%", "entry": {"id": 6, "at": "2026-01-05T09:02:00.000Z", "flag": "undone", "store": "builtin", "rollout": 2, "action": "rolled_back", "actor": "oncall", "from_percent": 0, "to_percent": 0, "reason": "complaints", "hash": "0d7ec162aa6a84143635485a9f23aef2c380cbe6b3dd4a74e7902ff7bbadcfd2", "evidence": []}, "several_stores": false, "notify": null, "account": {"what": "Rolled back from 0% to 0%", "at": "2026-01-05T09:02:00Z", "ongoing": false, "why": "By oncall: complaints.", "harm": null, "exposure": "The store confirmed that nobody has the feature.", "recovery": null, "next": {"text": "Fix the cause, then ramp again", "command": "rollout retry undone"}}, "description": null, "owner": null, "links": [], "resolves": []}', 1767603720, 1767603720, 0);
INSERT INTO public.rollouts VALUES (1, 'checkout-v2', 'running', '{"flag":"checkout-v2","store":"builtin","source":"prometheus","group":null,"after":null,"description":null,"owner":null,"links":[],"steps":[{"percent":"25","hold":"60s","approval":false},{"percent":"50","hold":"60s","approval":false},{"percent":"100","hold":"60s","approval":true}],"holdback":null,"check_every":"30s","min_requests":100,"rollback_to":"0","stall_after":"1800s","on_no_data":"hold","rollback_after":"3600s","on_shared_breach":"after_step","advance_during":null,"notify":null,"cohorts":{"canary":"cohort=\"on\"","control":"cohort=\"off\"","slices":null},"guards":[{"name":"errors","on_breach":"rollback","source":null,"max_increase":"50%","cohorts":"inherit","type":"error_rate","requests":"requests_total{job=\"checkout\"}","errors":"requests_total{job=\"checkout\",code=~\"5..\"}","max":"1%"},{"name":"p95","on_breach":"rollback","source":null,"max_increase":null,"cohorts":"inherit","type":"latency","histogram":"latency_seconds{job=\"checkout\"}","unit":null,"quantile":0.95,"max":"0.5s"},{"name":"custom","on_breach":"rollback","source":null,"type":"query","query":"sum(rate(requests_total[1m]))","max":null,"min":1.0,"for":"0s","unit":null}]}', '{"state":"running","percent":"25","confirmed":"25","since":1767603675.0,"begun":true,"hold_from":1767603675.0,"coverage":{"errors":{"through":1767603717.0,"missed_seconds":0.0,"was_blind":false},"p95":{"through":1767603717.0,"missed_seconds":0.0,"was_blind":false},"custom":{"through":1767603720.0,"missed_seconds":0.0,"was_blind":false}},"holdback_served":false,"stepped_at":1767603675.0,"seen_healthy":["custom","errors","p95"],"checked_at":1767603720.0,"paused_at":null,"approved":null,"skip_to":null,"blind_since":null,"net_blind_seconds":0.0,"stuck_since":null,"frozen_since":null,"announced":[],"clear_since":{},"read_through":{"errors":1767603717.0,"p95":1767603717.0,"custom":1767603717.0},"evidence":{"errors":{"step":{"since":1767603675.0,"seconds":42.0,"total":{"requests":2249.0,"bad":2.0,"control_requests":6749.0,"control_bad":6.0},"per_second":53.54761904761905,"recent":{"requests":2183.2157858159835,"bad":1.9704455335485083,"control_requests":6551.530886515119,"control_bad":5.824420134265514},"judged":{"requests":2248.2196702124206,"bad":1.999652838052437},"latest":{"requests":750.0553084370148,"bad":1.000073739144824},"canary_share":{"latest":{"":[1788.39,5366.389999999999]},"usual":{"":[2249.0,6749.0]}}},"compared":true,"burst":1.5,"largest_burst":1.5,"version":3},"p95":{"step":{"since":1767603675.0,"seconds":42.0,"total":{"requests":2250.0,"bad":3.0,"control_requests":6750.0,"control_bad":7.0},"per_second":53.57142857142857,"recent":{"requests":2184.157550349568,"bad":2.912210067132757,"control_requests":6552.4726510487035,"control_bad":6.766184667849763},"judged":{"requests":2249.218976009047,"bad":2.998958634678729},"latest":{"requests":750.0553084370148,"bad":1.0000737445826864},"canary_share":{"latest":{"":[1789.0,5366.99]},"usual":{"":[2250.0,6750.0]}}},"compared":true,"burst":1.75,"largest_burst":1.75,"histograms":{"bounds":[0.1,0.25,0.5,1.0],"step":{"canary":[2250.0,675.0,68.0,3.0,0.0],"control":[6750.0,2025.0,203.0,7.0,0.0]},"latest":{"canary":[954.688,286.406,29.054,1.273,0.0],"control":[2275.273,682.582,68.753,2.023,0.0]}},"version":3},"custom":{"past_since":null,"seen_at":1767603717.0,"series":1,"last":{"verdict":"healthy","reason":"the value is 188.3, limit 1","value":188.29407407407408,"limit":1.0},"version":3}},"last_read":{"errors":{"settled":1767603717.0,"blind_seconds":0.0,"catching_up":false,"warning":null,"next_sample_at":1767603734.0,"query_seconds":0.0},"p95":{"settled":1767603717.0,"blind_seconds":0.0,"catching_up":false,"warning":null,"next_sample_at":1767603734.0,"query_seconds":0.0},"custom":{"settled":1767603717.0,"blind_seconds":0.0,"catching_up":false,"warning":null,"next_sample_at":null,"query_seconds":0.0}},"baselines":{"errors":{"usual":{"requests":9749.0,"bad":9.0},"dispersion":{"blocks":[{"requests":7499.0,"bad":7.0,"seconds":39.0},{"requests":2250.0,"bad":2.0,"seconds":15.0}]},"first_step":1767603675.0},"p95":{"usual":{"requests":9750.0,"bad":10.0},"dispersion":{"blocks":[{"requests":7500.0,"bad":8.0,"seconds":39.0},{"requests":2250.0,"bad":2.0,"seconds":15.0}]},"first_step":1767603675.0,"bounds":[0.1,0.25,0.5,1.0],"histogram":[9750.0,2925.0,293.0,10.0,0.0]},"custom":{}},"reader_state":{"errors":{"position":{"start":1767603675.0,"anchor":1767603675.0,"settled":1767603717.0,"end":1767603717.0,"counted":{"control":{"":{"requests":6749.0,"errors":6.0}},"canary":{"":{"requests":2249.0,"errors":2.0}}},"bounds":[]},"scrape_seconds":15.0,"size":4,"inspection":{"proven":true},"inspected_at":1767603673.0,"labels_seen":4123925078,"audited_at":1767603673.0,"missed":{"outside":{"whole":11174.465558970365}},"usual_outside":0.0,"outcomes":{"canary":{"requests":2141.2},"control":{"requests":9033.3}}},"p95":{"position":{"start":1767603675.0,"anchor":1767603675.0,"settled":1767603717.0,"end":1767603717.0,"counted":{"control":{"":{"requests":6750.0,"0.1":4725.0,"0.25":6547.0,"0.5":6743.0,"1.0":6750.0}},"canary":{"":{"requests":2250.0,"0.1":1575.0,"0.25":2182.0,"0.5":2247.0,"1.0":2250.0}}},"bounds":[0.1,0.25,0.5,1.0]},"scrape_seconds":15.0,"size":10,"inspected_at":1767603673.0,"labels_seen":2941665858,"audited_at":1767603673.0,"missed":{"outside":{"whole":11176.275233806438}},"usual_outside":0.0},"custom":{"inspected_at":1767603673.0}},"cause":"","actor":"","peak":"25","lowest":"0","retreated_from":null,"retreated_at":null,"keepers":[],"switched_off_at":null,"recovery":null}', '{"enabled": "true", "killed": "false", "salt": "checkout-v2:v1", "bucketing": "murmur3", "bucket_by": "the user id"}', '[{"name":"errors","verdict":"healthy","reason":"canary failed 2 of 2,249 requests (0.0889%), control 0.0889%, limit 1%","value":0.0008892841262783459,"control":0.0008890205956437991,"limit":0.01,"unit":"ratio","counts":{"requests":2249.0,"errors":2.0,"control_requests":6749.0,"control_errors":6.0},"start":1767603675.0,"end":1767603717.0,"query":"label_replace(sum(rate(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[5m])) / sum(rate(requests_total{job=\"checkout\",cohort=\"on\"}[5m])), \"cohort\", \"canary\", \"\", \"\") or label_replace(sum(rate(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[5m])) / sum(rate(requests_total{job=\"checkout\",cohort=\"off\"}[5m])), \"cohort\", \"control\", \"\", \"\")","shared":false,"began":null,"last_seen":null,"slices":[],"usual_share":0.0,"breach_at":null,"awaits_exposure":false,"mounting":false},{"name":"p95","verdict":"healthy","reason":"canary had 2,250 requests, 3 slower than 500ms: p95 about 214ms, control about 213ms, limit 500ms","value":0.21355545631280776,"control":0.21329637183388087,"limit":0.5,"unit":"seconds","counts":{"requests":2250.0,"slow":3.0,"control_requests":6750.0,"control_slow":7.0},"start":1767603675.0,"end":1767603717.0,"query":"label_replace(histogram_quantile(0.95, sum by (le) (rate(latency_seconds_bucket{job=\"checkout\",cohort=\"on\"}[5m]))), \"cohort\", \"canary\", \"\", \"\") or label_replace(histogram_quantile(0.95, sum by (le) (rate(latency_seconds_bucket{job=\"checkout\",cohort=\"off\"}[5m]))), \"cohort\", \"control\", \"\", \"\")","shared":false,"began":null,"last_seen":null,"slices":[],"usual_share":0.0,"breach_at":null,"awaits_exposure":false,"mounting":false},{"name":"custom","verdict":"healthy","reason":"the value is 188.3, limit 1","value":188.29407407407408,"control":null,"limit":1.0,"unit":"number","counts":{"series":1.0},"start":1767603702.0,"end":1767603717.0,"query":"sum(rate(requests_total[1m]))","shared":false,"began":null,"last_seen":null,"slices":[],"usual_share":0.0,"breach_at":null,"awaits_exposure":false,"mounting":false}]', true, false, 5, NULL, 'the 1m hold at 25% to end', 1767603735, 1767603720, 1767603735, NULL, 1767603660, 30, 1767603720, 'builtin', false, 'builtin prometheus', '');
INSERT INTO public.rollouts VALUES (2, 'undone', 'rolled_back', '{"flag":"undone","store":"builtin","source":"prometheus","group":null,"after":null,"description":null,"owner":null,"links":[],"steps":[{"percent":"5","hold":"120s","approval":false},{"percent":"25","hold":"120s","approval":false},{"percent":"100","hold":"120s","approval":false}],"holdback":null,"check_every":"30s","min_requests":100,"rollback_to":"0","stall_after":"1800s","on_no_data":"hold","rollback_after":"3600s","on_shared_breach":"after_step","advance_during":null,"notify":null,"cohorts":{"canary":"cohort=\"on\"","control":"cohort=\"off\"","slices":null},"guards":[{"name":"errors","on_breach":"rollback","source":null,"max_increase":null,"cohorts":"inherit","type":"error_rate","requests":"requests_total{job=\"checkout\"}","errors":"requests_total{job=\"checkout\",code=~\"5..\"}","max":"1%"},{"name":"p95","on_breach":"rollback","source":null,"max_increase":null,"cohorts":"inherit","type":"latency","histogram":"latency_seconds{job=\"checkout\"}","unit":null,"quantile":0.95,"max":"0.5s"}]}', '{"state":"rolled_back","percent":"0","confirmed":"0","since":1767603720.0,"begun":false,"hold_from":null,"coverage":{},"holdback_served":false,"stepped_at":null,"seen_healthy":[],"checked_at":1767603720.0,"paused_at":null,"approved":null,"skip_to":null,"blind_since":null,"net_blind_seconds":0.0,"stuck_since":null,"frozen_since":null,"announced":[],"clear_since":{},"read_through":{},"evidence":{},"last_read":{},"baselines":{},"reader_state":{},"cause":"complaints","actor":"oncall","peak":"0","lowest":"0","retreated_from":"0","retreated_at":1767603720.0,"keepers":[],"switched_off_at":null,"recovery":null}', '{"enabled": "true", "killed": "false", "salt": "undone:v1", "bucketing": "murmur3", "bucket_by": "the user id"}', '[]', true, false, 2, NULL, NULL, NULL, NULL, NULL, 1767603720, 1767603720, 0, NULL, 'builtin', false, '', '');
INSERT INTO public.workers VALUES ('test', 1767603720, 0);
SELECT pg_catalog.setval('public.outbox_id_seq', 1, true);
SELECT pg_catalog.setval('public.rollouts_id_seq', 2, true);
ALTER TABLE ONLY public.alembic_version
    ADD CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num);
ALTER TABLE ONLY public.audit
    ADD CONSTRAINT audit_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.flag_reads
    ADD CONSTRAINT flag_reads_pkey PRIMARY KEY (rollout);
ALTER TABLE ONLY public.flags
    ADD CONSTRAINT flags_pkey PRIMARY KEY (key);
ALTER TABLE ONLY public.handled_alerts
    ADD CONSTRAINT handled_alerts_pkey PRIMARY KEY (rollout, alert);
ALTER TABLE ONLY public.head
    ADD CONSTRAINT head_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.outbox
    ADD CONSTRAINT outbox_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.rollouts
    ADD CONSTRAINT rollouts_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.workers
    ADD CONSTRAINT workers_pkey PRIMARY KEY (name);
CREATE INDEX audit_by_flag ON public.audit USING btree (flag, id);
CREATE INDEX audit_by_time ON public.audit USING btree (at_ms);
CREATE INDEX flags_by_revision ON public.flags USING btree (revision);
CREATE INDEX measurements_by_rollout ON public.measurements USING btree (rollout, at);
CREATE INDEX new_rollouts ON public.rollouts USING btree (due_at) WHERE (checked_at IS NULL);
CREATE UNIQUE INDEX one_live_rollout ON public.rollouts USING btree (flag, store) WHERE (state <> ALL (ARRAY['rolled_back'::text, 'completed'::text, 'abandoned'::text]));
CREATE INDEX outbox_by_due ON public.outbox USING btree (due_at);
CREATE INDEX rollouts_by_due ON public.rollouts USING btree (due_at);
CREATE INDEX rollouts_by_flag ON public.rollouts USING btree (flag, id);
CREATE INDEX rollouts_by_scheduled ON public.rollouts USING btree (scheduled_at);
CREATE INDEX rollouts_by_state ON public.rollouts USING btree (state);
CREATE INDEX rollouts_by_store ON public.rollouts USING btree (store);
CREATE INDEX thinned_measurements_by_rollout ON public.thinned_measurements USING btree (rollout);
CREATE INDEX urgent_rollouts ON public.rollouts USING btree (due_at) WHERE urgent;
CREATE TRIGGER audit_append_only BEFORE DELETE OR UPDATE OR TRUNCATE ON public.audit FOR EACH STATEMENT EXECUTE FUNCTION public.refuse_audit_change();
