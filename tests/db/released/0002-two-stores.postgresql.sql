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
    scheduled_at double precision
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
INSERT INTO public.alembic_version VALUES ('0002');
INSERT INTO public.audit VALUES (1, 1767603360000, 1, 'checkout-v2', '0', '0', 'started', 'oncall', 'started: 100%', '[]', '2cca33d0ffb3c7870afdf87b1746ed122f8452fc5e9e29ed5cafa63f19fd3db5');
INSERT INTO public.audit VALUES (2, 1767603375000, 1, 'checkout-v2', '0', '100', 'advanced', 'worker', 'errors: the service failed 3 of 3,000 requests (0.1%), limit 1%', '[{"name": "errors", "verdict": "healthy", "reason": "the service failed 3 of 3,000 requests (0.1%), limit 1%", "value": 0.001, "control": null, "limit": 0.01, "unit": "ratio", "counts": {"requests": 3000.0, "errors": 3.0}, "from": "2026-01-05T08:56:00.000Z", "to": "2026-01-05T08:56:12.000Z", "query": "label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 12000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[12000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 12000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 12000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[12000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 12000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary errors\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 12000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[12000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 12000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 12000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[12000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 12000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control errors\", \"\", \"\")"}]', '4c353fd4e9c68921bb21795c02d2f01be8b3e9b32566c2b5d5b073bca3d30b18');
INSERT INTO public.audit VALUES (3, 1767603420000, 1, 'checkout-v2', '100', '100', 'completed', 'worker', 'healthy at the end of the last hold: errors: canary failed 9 of 9,000 requests (0.1%), limit 1%', '[{"name": "errors", "verdict": "healthy", "reason": "canary failed 9 of 9,000 requests (0.1%), limit 1%", "value": 0.001, "control": null, "limit": 0.01, "unit": "ratio", "counts": {"requests": 9000.0, "errors": 9.0}, "from": "2026-01-05T08:56:15.000Z", "to": "2026-01-05T08:56:57.000Z", "query": "label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 15000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[15000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 15000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 15000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[15000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 15000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary errors\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 15000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[15000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 15000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 15000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[15000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 15000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control errors\", \"\", \"\")"}]', 'aafb7623757d40e0d19f04d619e3990dbf98de54c9619eff5b563c5d317b7b95');
INSERT INTO public.audit VALUES (4, 1767603420000, 2, 'checkout-v2', '0', '0', 'started', 'oncall', 'started: 25%, 100%', '[]', 'dee90b5c956dcba69cee0b10e951b88f0c31187c6d49606531b0d6ef09ead8a9');
INSERT INTO public.audit VALUES (5, 1767603435000, 2, 'checkout-v2', '0', '25', 'advanced', 'worker', 'errors: the service failed 3 of 3,000 requests (0.1%), limit 1%', '[{"name": "errors", "verdict": "healthy", "reason": "the service failed 3 of 3,000 requests (0.1%), limit 1%", "value": 0.001, "control": null, "limit": 0.01, "unit": "ratio", "counts": {"requests": 3000.0, "errors": 3.0}, "from": "2026-01-05T08:57:00.000Z", "to": "2026-01-05T08:57:12.000Z", "query": "label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 12000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[12000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 12000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 12000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[12000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 12000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary errors\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 12000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[12000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 12000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 12000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[12000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 12000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control errors\", \"\", \"\")"}]', '37d3e8148e780065906af0116e6d9c6b3e1b2c254faee70cd1e0509316ac0682');
INSERT INTO public.head VALUES (1, 5, 0, '37d3e8148e780065906af0116e6d9c6b3e1b2c254faee70cd1e0509316ac0682', NULL, 'the file /var/lib/rollout/flags.json on vm', '83c67973b95192aba37bb8aa58772d59');
INSERT INTO public.measurements VALUES (1, 'errors', 1767603375, 3000, 0, 0.001, NULL);
INSERT INTO public.measurements VALUES (1, 'errors', 1767603390, 3000, 0, 0.001, NULL);
INSERT INTO public.measurements VALUES (1, 'errors', 1767603405, 3000, 0, 0.001, NULL);
INSERT INTO public.measurements VALUES (1, 'errors', 1767603420, 3000, 0, 0.001, NULL);
INSERT INTO public.measurements VALUES (2, 'errors', 1767603435, 3000, 0, 0.001, NULL);
INSERT INTO public.measurements VALUES (2, 'errors', 1767603465, 1499, 4499, 0.00066711140760507, 0.0008890864636585908);
INSERT INTO public.rollouts VALUES (1, 'checkout-v2', 'completed', '{"flag":"checkout-v2","store":"production","group":null,"description":null,"owner":null,"links":[],"steps":[{"percent":"100","hold":"30s","approval":false}],"holdback":null,"check_every":"30s","min_requests":100,"rollback_to":"0","stall_after":"1800s","on_no_data":"hold","on_shared_breach":"hold","advance_during":null,"notify":null,"cohorts":{"canary":"cohort=\"on\"","control":"cohort=\"off\"","slices":null},"guards":[{"name":"errors","on_breach":"rollback","max_increase":null,"cohorts":"inherit","type":"error_rate","requests":"requests_total{job=\"checkout\"}","errors":"requests_total{job=\"checkout\",code=~\"5..\"}","max":"1%"}]}', '{"state":"completed","percent":"100","confirmed":"100","since":1767603375.0,"begun":true,"hold_from":1767603375.0,"coverage":{"errors":{"through":1767603417.0,"missed_seconds":0.0,"was_blind":false}},"holdback_served":false,"stepped_at":1767603375.0,"seen_healthy":["errors"],"checked_at":1767603420.0,"paused_at":null,"approved":null,"blind_since":null,"net_blind_seconds":0.0,"stuck_since":1767603405.0,"frozen_since":null,"announced":[],"clear_since":{},"read_through":{"errors":1767603417.0},"evidence":{"errors":{"step":{"since":1767603375.0,"seconds":42.0,"total":{"requests":9000.0,"bad":9.0},"recent":{"requests":8736.630201398271,"bad":8.73663020139827},"judged":{"requests":8996.875904036187,"bad":8.996875904036187},"latest":{"requests":3000.0000000000095,"bad":3.0000000000000093}},"burst":5.25,"largest_burst":5.25,"version":2}},"baselines":{"errors":{"usual":{"requests":3000.0,"bad":3.0},"dispersion":{"blocks":[{"requests":9000.0,"bad":9.0,"seconds":39.0},{"requests":3000.0,"bad":3.0,"seconds":15.0}]}}},"reader_state":{"errors":{"inspection":{"proven":true},"inspected_at":1767603373.0,"series":[4.0,0.0],"read_at":1767603418.0,"newest":1767603417.0,"scrape_gap":15.0,"traffic":{"usual_rate":247.925323159719},"usual_outside":0.0}},"cause":"","actor":"","peak":"100","lowest":"0","retreated_from":null,"retreated_at":null,"keepers":[],"switched_off_at":null,"recovery":null}', '{"state": "on", "branch": "else", "bucket by": "targetingKey", "variant order": "on, off", "off variant": "off", "default variant": "off"}', '[{"name":"errors","verdict":"healthy","reason":"canary failed 9 of 9,000 requests (0.1%), limit 1%","value":0.001,"control":null,"limit":0.01,"unit":"ratio","counts":{"requests":9000.0,"errors":9.0},"start":1767603375.0,"end":1767603417.0,"query":"label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 15000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[15000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 15000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 15000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[15000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 15000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary errors\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 15000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[15000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 15000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 15000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[15000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 15000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control errors\", \"\", \"\")","shared":false,"began":null,"last_seen":null,"slices":[],"awaits_exposure":false,"mounting":false}]', false, false, 6, 'else', NULL, NULL, 1767603420, NULL, NULL, 1767603360, 0, NULL);
INSERT INTO public.rollouts VALUES (2, 'checkout-v2', 'running', '{"flag":"checkout-v2","store":"staging","group":null,"description":null,"owner":null,"links":[],"steps":[{"percent":"25","hold":"120s","approval":false},{"percent":"100","hold":"120s","approval":false}],"holdback":null,"check_every":"30s","min_requests":100,"rollback_to":"0","stall_after":"1800s","on_no_data":"hold","on_shared_breach":"hold","advance_during":null,"notify":null,"cohorts":{"canary":"cohort=\"on\"","control":"cohort=\"off\"","slices":null},"guards":[{"name":"errors","on_breach":"rollback","max_increase":null,"cohorts":"inherit","type":"error_rate","requests":"requests_total{job=\"checkout\"}","errors":"requests_total{job=\"checkout\",code=~\"5..\"}","max":"1%"}]}', '{"state":"running","percent":"25","confirmed":"25","since":1767603435.0,"begun":true,"hold_from":1767603435.0,"coverage":{"errors":{"through":1767603462.0,"missed_seconds":0.0,"was_blind":false}},"holdback_served":false,"stepped_at":1767603435.0,"seen_healthy":["errors"],"checked_at":1767603465.0,"paused_at":null,"approved":null,"blind_since":null,"net_blind_seconds":0.0,"stuck_since":null,"frozen_since":null,"announced":[],"clear_since":{},"read_through":{"errors":1767603462.0},"evidence":{"errors":{"step":{"since":1767603435.0,"seconds":27.0,"total":{"requests":1499.0,"bad":1.0,"control_requests":4499.0,"control_bad":4.0},"recent":{"requests":1499.0,"bad":1.0,"control_requests":4499.0,"control_bad":4.0},"judged":{"requests":1499.0,"bad":1.0},"latest":{"requests":1499.0,"bad":1.0}},"compared":true,"burst":1.0,"largest_burst":1.0,"version":2}},"baselines":{"errors":{"usual":{"requests":19499.0,"bad":19.0},"high_rate":0.0007113248654051872,"dispersion":{"blocks":[{"requests":12000.0,"bad":12.0,"seconds":60.0},{"requests":7499.0,"bad":7.0,"seconds":39.0},{}]},"first_step":1767603435.0}},"reader_state":{"errors":{"inspection":{"proven":true},"inspected_at":1767603433.0,"series":[4.0,0.0],"read_at":1767603463.0,"newest":1767603462.0,"scrape_gap":15.0,"traffic":{"usual_rate":248.1320137047846},"usual_outside":0.0}},"cause":"","actor":"","peak":"25","lowest":"0","retreated_from":null,"retreated_at":null,"keepers":[],"switched_off_at":null,"recovery":null}', '{"state": "on", "branch": "else", "bucket by": "targetingKey", "variant order": "on, off", "off variant": "off", "default variant": "off"}', '[{"name":"errors","verdict":"healthy","reason":"canary failed 1 of 1,499 requests (0.0667%), control 0.0889%, limit 1%","value":0.00066711140760507,"control":0.0008890864636585908,"limit":0.01,"unit":"ratio","counts":{"requests":1499.0,"errors":1.0,"control_requests":4499.0,"control_errors":4.0},"start":1767603435.0,"end":1767603462.0,"query":"label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[27000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 27000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[27000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[27000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 27000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[27000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 27000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[27000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[27000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 27000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary errors\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[27000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 27000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[27000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[27000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 27000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[27000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 27000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[27000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[27000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 27000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control errors\", \"\", \"\")","shared":false,"began":null,"last_seen":null,"slices":[],"awaits_exposure":false,"mounting":false}]', true, false, 3, 'else', 'the 2m hold at 25% to end', 1767603555, 1767603465, 1767603481, NULL, 1767603420, 30, 1767603465);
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
CREATE UNIQUE INDEX one_live_rollout ON public.rollouts USING btree (flag) WHERE (state <> ALL (ARRAY['rolled_back'::text, 'completed'::text, 'abandoned'::text]));
CREATE INDEX outbox_by_due ON public.outbox USING btree (due_at);
CREATE INDEX rollouts_by_due ON public.rollouts USING btree (due_at);
CREATE INDEX rollouts_by_flag ON public.rollouts USING btree (flag, id);
CREATE INDEX rollouts_by_scheduled ON public.rollouts USING btree (scheduled_at);
CREATE INDEX rollouts_by_state ON public.rollouts USING btree (state);
CREATE INDEX thinned_measurements_by_rollout ON public.thinned_measurements USING btree (rollout);
CREATE TRIGGER audit_append_only BEFORE DELETE OR UPDATE OR TRUNCATE ON public.audit FOR EACH STATEMENT EXECUTE FUNCTION public.refuse_audit_change();
