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
    freeze_reason text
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
    lease double precision NOT NULL
);
CREATE SEQUENCE public.rollouts_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.rollouts_id_seq OWNED BY public.rollouts.id;
CREATE TABLE public.workers (
    name text NOT NULL,
    seen_at double precision NOT NULL,
    lateness double precision NOT NULL
);
ALTER TABLE ONLY public.outbox ALTER COLUMN id SET DEFAULT nextval('public.outbox_id_seq'::regclass);
ALTER TABLE ONLY public.rollouts ALTER COLUMN id SET DEFAULT nextval('public.rollouts_id_seq'::regclass);
INSERT INTO public.alembic_version VALUES ('0001');
INSERT INTO public.audit VALUES (1, 1767603360000, 1, 'checkout-v2', '0', '0', 'started', 'oncall', 'started: 100%', '[]', '2cca33d0ffb3c7870afdf87b1746ed122f8452fc5e9e29ed5cafa63f19fd3db5');
INSERT INTO public.audit VALUES (2, 1767603375000, 1, 'checkout-v2', '0', '100', 'advanced', 'worker', 'errors: the service failed 3 of 3,000 requests (0.1%), limit 1%', '[{"name": "errors", "verdict": "healthy", "reason": "the service failed 3 of 3,000 requests (0.1%), limit 1%", "value": 0.001, "control": null, "limit": 0.01, "unit": "ratio", "counts": {"requests": 3000.0, "errors": 3.0}, "from": "2026-01-05T08:56:00.000Z", "to": "2026-01-05T08:56:12.000Z", "query": "label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 12000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[12000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 12000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[12000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary errors\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 12000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[12000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 12000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[12000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control errors\", \"\", \"\")"}]', '4e6104bcd81659c9d9b350176edc0b91d538c7e8131c76c8cb51a453e8bf30d9');
INSERT INTO public.audit VALUES (3, 1767603420000, 1, 'checkout-v2', '100', '100', 'completed', 'worker', 'healthy through the last hold: errors: canary failed 9 of 9,000 requests (0.1%), limit 1%', '[{"name": "errors", "verdict": "healthy", "reason": "canary failed 9 of 9,000 requests (0.1%), limit 1%", "value": 0.001, "control": null, "limit": 0.01, "unit": "ratio", "counts": {"requests": 9000.0, "errors": 9.0}, "from": "2026-01-05T08:56:15.000Z", "to": "2026-01-05T08:56:57.000Z", "query": "label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[30000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 30000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[30000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[30000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 30000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[30000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary errors\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[30000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 30000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[30000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[30000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 30000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[30000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control errors\", \"\", \"\")"}]', '2b4782e3418604526942941552cf1ea18acfd41efb5ff9ae69b1d83579e1a484');
INSERT INTO public.audit VALUES (4, 1767603420000, 2, 'checkout-v2', '0', '0', 'started', 'oncall', 'started: 25%, 100%', '[]', '4367d25a58175752f451acc1e8a1fc8fb1504bd98a7892ec13abed5a759cc0a3');
INSERT INTO public.audit VALUES (5, 1767603435000, 2, 'checkout-v2', '0', '25', 'advanced', 'worker', 'errors: the service failed 3 of 3,000 requests (0.1%), limit 1%', '[{"name": "errors", "verdict": "healthy", "reason": "the service failed 3 of 3,000 requests (0.1%), limit 1%", "value": 0.001, "control": null, "limit": 0.01, "unit": "ratio", "counts": {"requests": 3000.0, "errors": 3.0}, "from": "2026-01-05T08:57:00.000Z", "to": "2026-01-05T08:57:12.000Z", "query": "label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 12000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[12000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 12000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[12000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary errors\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 12000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[12000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 12000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[12000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control errors\", \"\", \"\")"}]', 'f093942d7493b2f1fd354e8ac5e87dec77725c21f7c6bf93b500e472fe556f62');
INSERT INTO public.head VALUES (1, 5, 0, 'f093942d7493b2f1fd354e8ac5e87dec77725c21f7c6bf93b500e472fe556f62', NULL);
INSERT INTO public.measurements VALUES (1, 'errors', 1767603375, 3000, 0, 0.001, NULL);
INSERT INTO public.measurements VALUES (1, 'errors', 1767603390, 3000, 0, 0.001, NULL);
INSERT INTO public.measurements VALUES (1, 'errors', 1767603420, 6000, 0, 0.001, NULL);
INSERT INTO public.measurements VALUES (2, 'errors', 1767603435, 3000, 0, 0.001, NULL);
INSERT INTO public.measurements VALUES (2, 'errors', 1767603450, 749, 2249, 0, 0.0008892841262783459);
INSERT INTO public.rollouts VALUES (1, 'checkout-v2', 'completed', '{"flag":"checkout-v2","store":"production","group":null,"steps":[{"percent":"100","hold":"30s","approval":false}],"check_every":"30s","min_requests":100,"rollback_to":"0","stall_after":"1800s","on_no_data":"hold","on_shared_breach":"hold","advance_during":null,"notify":null,"cohorts":{"canary":"cohort=\"on\"","control":"cohort=\"off\""},"guards":[{"name":"errors","on_breach":"rollback","max_increase":null,"type":"error_rate","requests":"requests_total{job=\"checkout\"}","errors":"requests_total{job=\"checkout\",code=~\"5..\"}","max":"1%"}]}', '{"state":"completed","percent":"100","confirmed":"100","since":1767603375.0,"begun":true,"hold_from":1767603375.0,"stepped_at":1767603375.0,"paused_at":null,"approved":null,"blind_since":null,"stuck_since":null,"announced":[],"read_through":{"errors":1767603417.0},"evidence":{"errors":{"checks":2,"dispersion":{"blocks":[[3000.0,3.0],[6000.0,6.0],[0.0,0.0]],"filled_for":0.0,"watched_for":42.0,"mean":1.0,"weight":30.0},"most_at_once":6.0,"over_limit":{},"control_over_limit":{},"over_control":{},"shared":false,"compared":false,"since_last_bad":0.0,"problem":null,"since":1767603375.0,"seconds":42.0,"step":[9000.0,9.0,0.0,0.0],"fresh":[8997.917389878876,8.997917389878877,0.0,0.0],"recent":[8825.293600752746,8.825293600752746,0.0,0.0],"before_step":[0.0,0.0,0.0,0.0],"silence":null,"version":1}},"cause":"","actor":"","peak":"100","retreated_from":null,"retreated_at":null}', '{"state": "on", "branch": "else", "bucket by": "targetingKey", "variant order": "on, off", "off variant": "off", "default variant": "off"}', '[{"name":"errors","verdict":"healthy","reason":"canary failed 9 of 9,000 requests (0.1%), limit 1%","value":0.001,"control":null,"limit":0.01,"unit":"ratio","counts":{"requests":9000.0,"errors":9.0},"start":1767603375.0,"end":1767603417.0,"query":"label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[30000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 30000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[30000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[30000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 30000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[30000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary errors\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[30000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 30000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[30000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[30000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 30000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[30000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control errors\", \"\", \"\")","shared":false,"began":null}]', false, false, 5, 'else', NULL, NULL, 1767603420, NULL, NULL, 1767603360, 0);
INSERT INTO public.rollouts VALUES (2, 'checkout-v2', 'running', '{"flag":"checkout-v2","store":"staging","group":null,"steps":[{"percent":"25","hold":"120s","approval":false},{"percent":"100","hold":"120s","approval":false}],"check_every":"30s","min_requests":100,"rollback_to":"0","stall_after":"1800s","on_no_data":"hold","on_shared_breach":"hold","advance_during":null,"notify":null,"cohorts":{"canary":"cohort=\"on\"","control":"cohort=\"off\""},"guards":[{"name":"errors","on_breach":"rollback","max_increase":null,"type":"error_rate","requests":"requests_total{job=\"checkout\"}","errors":"requests_total{job=\"checkout\",code=~\"5..\"}","max":"1%"}]}', '{"state":"running","percent":"25","confirmed":"25","since":1767603435.0,"begun":true,"hold_from":1767603435.0,"stepped_at":1767603435.0,"paused_at":null,"approved":null,"blind_since":null,"stuck_since":null,"announced":[],"read_through":{"errors":1767603447.0},"evidence":{"errors":{"checks":1,"dispersion":{"blocks":[[2249.0,2.0],[0.0,0.0]],"filled_for":0.0,"watched_for":12.0,"mean":1.0,"weight":30.0},"most_at_once":0.0,"over_limit":{},"control_over_limit":{},"over_control":{},"shared":false,"compared":true,"since_last_bad":749.0,"problem":null,"since":1767603435.0,"seconds":12.0,"step":[749.0,0.0,2249.0,2.0],"fresh":[749.0,0.0,2249.0,2.0],"recent":[749.0,0.0,2249.0,2.0],"before_step":[0.0,0.0,0.0,0.0],"silence":null,"version":1}},"cause":"","actor":"","peak":"25","retreated_from":null,"retreated_at":null}', '{"state": "on", "branch": "else", "bucket by": "targetingKey", "variant order": "on, off", "off variant": "off", "default variant": "off"}', '[{"name":"errors","verdict":"healthy","reason":"canary failed 0 of 749 requests (0%), control 0.0889%, limit 1%","value":0.0,"control":0.0008892841262783459,"limit":0.01,"unit":"ratio","counts":{"requests":749.0,"errors":0.0,"control_requests":2249.0,"control_errors":2.0},"start":1767603435.0,"end":1767603447.0,"query":"label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 12000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[12000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 12000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[12000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary errors\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 12000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[12000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 12000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[12000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control errors\", \"\", \"\")","shared":false,"began":null}]', true, false, 3, 'else', 'the 2m hold at 25% to end', 1767603555, 1767603450, 1767603468.5410197, NULL, 1767603420, 30);
INSERT INTO public.workers VALUES ('test', 1767603465, 0);
SELECT pg_catalog.setval('public.outbox_id_seq', 1, true);
SELECT pg_catalog.setval('public.rollouts_id_seq', 2, true);
ALTER TABLE ONLY public.alembic_version
    ADD CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num);
ALTER TABLE ONLY public.audit
    ADD CONSTRAINT audit_pkey PRIMARY KEY (id);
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
CREATE INDEX measurements_by_time ON public.measurements USING btree (at);
CREATE UNIQUE INDEX one_live_rollout ON public.rollouts USING btree (flag) WHERE (state <> ALL (ARRAY['rolled_back'::text, 'completed'::text]));
CREATE INDEX outbox_by_due ON public.outbox USING btree (due_at);
CREATE INDEX rollouts_by_due ON public.rollouts USING btree (due_at);
CREATE INDEX rollouts_by_flag ON public.rollouts USING btree (flag, id);
CREATE INDEX rollouts_by_state ON public.rollouts USING btree (state);
CREATE TRIGGER audit_append_only BEFORE DELETE OR UPDATE OR TRUNCATE ON public.audit FOR EACH STATEMENT EXECUTE FUNCTION public.refuse_audit_change();
