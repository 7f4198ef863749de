BEGIN TRANSACTION;
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('0004');
CREATE TABLE audit (
	id INTEGER NOT NULL, 
	at_ms BIGINT NOT NULL, 
	rollout BIGINT, 
	flag TEXT, 
	from_percent TEXT, 
	to_percent TEXT, 
	action TEXT NOT NULL, 
	actor TEXT NOT NULL, 
	reason TEXT NOT NULL, 
	evidence TEXT NOT NULL, 
	hash TEXT NOT NULL, 
	PRIMARY KEY (id)
);
INSERT INTO "audit" VALUES(1,1767603660000,NULL,'checkout-v2',NULL,'0','flag_created','deployer','created','[{"before": null, "after": {"key": "checkout-v2", "enabled": true, "killed": false, "bucketing": "murmur3", "salt": "checkout-v2:v1", "bucket_by": null, "variants": {"a": 70, "b": 30}, "overrides": {"u_qa": true}, "rules": [], "groups": [{"id": "staff", "match": [{"attr": "staff", "op": "eq", "value": true}], "percent": 100, "bucket_by": null}], "percent": 0}}]','3ca7f4635dbb93d199b9e63bf9b5538e83e0b9d431bdd0128cac955c82911ff4');
INSERT INTO "audit" VALUES(2,1767603660000,1,'checkout-v2','0','0','started','oncall','started: 25%, 50%, 100%','[]','1ec49497d78c20d4787087ba4a72ee8fe5b83bb36ba1e4b8870cd582f5cb0374');
INSERT INTO "audit" VALUES(3,1767603675000,1,'checkout-v2','0','25','advanced','worker','errors: the service failed 3 of 3,000 requests (0.1%), limit 1%; p95: the service had 3,000 requests, 3 slower than 500ms: p95 about 213ms, limit 500ms; custom: the value is 200, limit 1','[{"name": "errors", "verdict": "healthy", "reason": "the service failed 3 of 3,000 requests (0.1%), limit 1%", "value": 0.001, "control": null, "limit": 0.01, "unit": "ratio", "counts": {"requests": 3000.0, "errors": 3.0}, "from": "2026-01-05T09:01:00.000Z", "to": "2026-01-05T09:01:12.000Z", "query": "label_replace(sum(rate(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[5m])) / sum(rate(requests_total{job=\"checkout\",cohort=\"on\"}[5m])), \"cohort\", \"canary\", \"\", \"\") or label_replace(sum(rate(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[5m])) / sum(rate(requests_total{job=\"checkout\",cohort=\"off\"}[5m])), \"cohort\", \"control\", \"\", \"\")"}, {"name": "p95", "verdict": "healthy", "reason": "the service had 3,000 requests, 3 slower than 500ms: p95 about 213ms, limit 500ms", "value": 0.2131668624909908, "control": null, "limit": 0.5, "unit": "seconds", "counts": {"requests": 3000.0, "slow": 3.0}, "from": "2026-01-05T09:01:00.000Z", "to": "2026-01-05T09:01:12.000Z", "query": "label_replace(histogram_quantile(0.95, sum by (le) (rate(latency_seconds_bucket{job=\"checkout\",cohort=\"on\"}[5m]))), \"cohort\", \"canary\", \"\", \"\") or label_replace(histogram_quantile(0.95, sum by (le) (rate(latency_seconds_bucket{job=\"checkout\",cohort=\"off\"}[5m]))), \"cohort\", \"control\", \"\", \"\")"}, {"name": "custom", "verdict": "healthy", "reason": "the value is 200, limit 1", "value": 199.99999999999997, "control": null, "limit": 1.0, "unit": "number", "counts": {"series": 1}, "from": "2026-01-05T09:01:00.000Z", "to": "2026-01-05T09:01:12.000Z", "query": "sum(rate(requests_total[1m]))"}]','7b8da1a2157c87129a6f274dc8064a1d776f7ea40a94567e5d33aaf3953d0420');
INSERT INTO "audit" VALUES(4,1767603720000,2,'undone','0','0','started','oncall','created the flag at 0% and started: 5%, 25%, 100%','[]','84b00381f5f2e0bfcb4a8139e12d3a0a33cc49c8e1babda7aaf90093b83bbdb1');
INSERT INTO "audit" VALUES(5,1767603720000,2,'undone','0','0','rolling_back','oncall','complaints','[]','4e78373a18caaf4834ebe8aaf7aeb65c8b9564bda7db344c8491616e0399e7fd');
INSERT INTO "audit" VALUES(6,1767603720000,2,'undone','0','0','rolled_back','oncall','complaints','[]','0d7ec162aa6a84143635485a9f23aef2c380cbe6b3dd4a74e7902ff7bbadcfd2');
CREATE TABLE flag_reads (
	rollout BIGINT NOT NULL, 
	read_at DOUBLE NOT NULL, 
	PRIMARY KEY (rollout)
);
CREATE TABLE flags (
	"key" TEXT NOT NULL, 
	document TEXT NOT NULL, 
	ramped TEXT, 
	revision BIGINT NOT NULL, 
	PRIMARY KEY ("key")
);
INSERT INTO "flags" VALUES('checkout-v2','{"key": "checkout-v2", "enabled": true, "killed": false, "bucketing": "murmur3", "salt": "checkout-v2:v1", "bucket_by": null, "variants": {"a": 70, "b": 30}, "overrides": {"u_qa": true}, "rules": [], "groups": [{"id": "staff", "match": [{"attr": "staff", "op": "eq", "value": true}], "percent": 100, "bucket_by": null}], "percent": 25}',NULL,1767603675000);
INSERT INTO "flags" VALUES('undone','{"key": "undone", "enabled": true, "killed": false, "bucketing": "murmur3", "salt": "undone:v1", "bucket_by": null, "variants": {}, "overrides": {}, "rules": [], "groups": [], "percent": 0}',NULL,1767603720000);
CREATE TABLE handled_alerts (
	rollout BIGINT NOT NULL, 
	alert TEXT NOT NULL, 
	PRIMARY KEY (rollout, alert)
);
CREATE TABLE head (
	id INTEGER NOT NULL, 
	audit_entries BIGINT NOT NULL, 
	flags_revision BIGINT NOT NULL, 
	audit_hash TEXT NOT NULL, 
	freeze_reason TEXT, destination TEXT, destination_token TEXT, 
	PRIMARY KEY (id)
);
INSERT INTO "head" VALUES(1,6,1767603720000,'0d7ec162aa6a84143635485a9f23aef2c380cbe6b3dd4a74e7902ff7bbadcfd2',NULL,'the file /var/lib/rollout/flags.json on worker-1','6b8e2b7fd6f49c93ab428ecdc53d1577');
CREATE TABLE measurements (
	rollout BIGINT NOT NULL, 
	guard TEXT NOT NULL, 
	at DOUBLE NOT NULL, 
	canary_weight DOUBLE NOT NULL, 
	control_weight DOUBLE NOT NULL, 
	canary DOUBLE, 
	control DOUBLE
);
INSERT INTO "measurements" VALUES(1,'errors',1767603675.0,3000.0,0.0,0.001,NULL);
INSERT INTO "measurements" VALUES(1,'p95',1767603675.0,3000.0,0.0,2.13166862490990788314e-01,NULL);
INSERT INTO "measurements" VALUES(1,'custom',1767603675.0,1.0,0.0,1.99999999999999971585e+02,NULL);
INSERT INTO "measurements" VALUES(1,'errors',1767603690.0,749.0,2249.0,0.0,8.89284126278345912579e-04);
INSERT INTO "measurements" VALUES(1,'p95',1767603690.0,750.0,2250.0,2.1433326494600024592e-01,2.13555456312807756535e-01);
INSERT INTO "measurements" VALUES(1,'custom',1767603690.0,1.0,0.0,1.96071851851851846511e+02,NULL);
INSERT INTO "measurements" VALUES(1,'errors',1767603705.0,750.0,2250.0,1.3333333333333332888e-03,8.88888888888888931485e-04);
INSERT INTO "measurements" VALUES(1,'p95',1767603705.0,750.0,2250.0,2.12002191754598279249e-01,2.12778461177778210888e-01);
INSERT INTO "measurements" VALUES(1,'custom',1767603705.0,1.0,0.0,1.92182962962962960778e+02,NULL);
INSERT INTO "measurements" VALUES(1,'errors',1767603720.0,750.0,2250.0,1.3333333333333332888e-03,8.88888888888888931485e-04);
INSERT INTO "measurements" VALUES(1,'p95',1767603720.0,750.0,2250.0,2.1433326494600024592e-01,2.13555456312807756535e-01);
INSERT INTO "measurements" VALUES(1,'custom',1767603720.0,1.0,0.0,1.88294074074074075037e+02,NULL);
CREATE TABLE outbox (
	id INTEGER NOT NULL, 
	notifier TEXT, 
	error TEXT, 
	message TEXT NOT NULL, 
	created_at DOUBLE NOT NULL, 
	due_at DOUBLE, 
	attempts INTEGER NOT NULL, 
	PRIMARY KEY (id)
);
INSERT INTO "outbox" VALUES(1,NULL,NULL,'{"kind": "rolled_back", "title": "undone was rolled back from 0% to 0%", "entry": {"id": 6, "at": "2026-01-05T09:02:00.000Z", "flag": "undone", "store": "builtin", "rollout": 2, "action": "rolled_back", "actor": "oncall", "from_percent": 0, "to_percent": 0, "reason": "complaints", "hash": "0d7ec162aa6a84143635485a9f23aef2c380cbe6b3dd4a74e7902ff7bbadcfd2", "evidence": []}, "several_stores": false, "notify": null, "account": {"what": "Rolled back from 0% to 0%", "at": "2026-01-05T09:02:00Z", "ongoing": false, "why": "By oncall: complaints.", "harm": null, "exposure": "The store confirmed that nobody has the feature.", "recovery": null, "next": {"text": "Fix the cause, then ramp again", "command": "rollout retry undone"}}, "description": null, "owner": null, "links": [], "resolves": []}',1767603720.0,1767603720.0,0);
CREATE TABLE rollouts (
	id INTEGER NOT NULL, 
	flag TEXT NOT NULL, 
	state TEXT NOT NULL, 
	schedule TEXT NOT NULL, 
	progress TEXT NOT NULL, 
	fingerprint TEXT NOT NULL, 
	verdicts TEXT NOT NULL, 
	latest BOOLEAN NOT NULL, 
	troubled BOOLEAN NOT NULL, 
	version BIGINT NOT NULL, 
	anchor TEXT, 
	waiting_for TEXT, 
	waiting_until DOUBLE, 
	checked_at DOUBLE, 
	due_at DOUBLE, 
	retreated_at DOUBLE, 
	started_at DOUBLE NOT NULL, 
	lease DOUBLE NOT NULL, scheduled_at DOUBLE, store TEXT DEFAULT 'builtin' NOT NULL, urgent BOOLEAN DEFAULT 0 NOT NULL, lane_systems TEXT DEFAULT '' NOT NULL, lane_queries TEXT DEFAULT '' NOT NULL, 
	PRIMARY KEY (id)
);
INSERT INTO "rollouts" VALUES(1,'checkout-v2','running','{"flag":"checkout-v2","store":"builtin","source":"prometheus","group":null,"after":null,"description":null,"owner":null,"links":[],"steps":[{"percent":"25","hold":"60s","approval":false},{"percent":"50","hold":"60s","approval":false},{"percent":"100","hold":"60s","approval":true}],"holdback":null,"check_every":"30s","min_requests":100,"rollback_to":"0","stall_after":"1800s","on_no_data":"hold","rollback_after":"3600s","on_shared_breach":"after_step","advance_during":null,"notify":null,"cohorts":{"canary":"cohort=\"on\"","control":"cohort=\"off\"","slices":null},"guards":[{"name":"errors","on_breach":"rollback","source":null,"max_increase":"50%","cohorts":"inherit","type":"error_rate","requests":"requests_total{job=\"checkout\"}","errors":"requests_total{job=\"checkout\",code=~\"5..\"}","max":"1%"},{"name":"p95","on_breach":"rollback","source":null,"max_increase":null,"cohorts":"inherit","type":"latency","histogram":"latency_seconds{job=\"checkout\"}","unit":null,"quantile":0.95,"max":"0.5s"},{"name":"custom","on_breach":"rollback","source":null,"type":"query","query":"sum(rate(requests_total[1m]))","max":null,"min":1.0,"for":"0s","unit":null}]}','{"state":"running","percent":"25","confirmed":"25","since":1767603675.0,"begun":true,"hold_from":1767603675.0,"coverage":{"errors":{"through":1767603717.0,"missed_seconds":0.0,"was_blind":false},"p95":{"through":1767603717.0,"missed_seconds":0.0,"was_blind":false},"custom":{"through":1767603720.0,"missed_seconds":0.0,"was_blind":false}},"holdback_served":false,"stepped_at":1767603675.0,"seen_healthy":["custom","errors","p95"],"checked_at":1767603720.0,"paused_at":null,"approved":null,"skip_to":null,"blind_since":null,"net_blind_seconds":0.0,"stuck_since":null,"frozen_since":null,"announced":[],"clear_since":{},"read_through":{"errors":1767603717.0,"p95":1767603717.0,"custom":1767603717.0},"evidence":{"errors":{"step":{"since":1767603675.0,"seconds":42.0,"total":{"requests":2249.0,"bad":2.0,"control_requests":6749.0,"control_bad":6.0},"per_second":53.54761904761905,"recent":{"requests":2183.2157858159835,"bad":1.9704455335485083,"control_requests":6551.530886515119,"control_bad":5.824420134265514},"judged":{"requests":2248.2196702124206,"bad":1.999652838052437},"latest":{"requests":750.0553084370148,"bad":1.000073739144824},"canary_share":{"latest":{"":[1788.39,5366.389999999999]},"usual":{"":[2249.0,6749.0]}}},"compared":true,"burst":1.5,"largest_burst":1.5,"version":3},"p95":{"step":{"since":1767603675.0,"seconds":42.0,"total":{"requests":2250.0,"bad":3.0,"control_requests":6750.0,"control_bad":7.0},"per_second":53.57142857142857,"recent":{"requests":2184.157550349568,"bad":2.912210067132757,"control_requests":6552.4726510487035,"control_bad":6.766184667849763},"judged":{"requests":2249.218976009047,"bad":2.998958634678729},"latest":{"requests":750.0553084370148,"bad":1.0000737445826864},"canary_share":{"latest":{"":[1789.0,5366.99]},"usual":{"":[2250.0,6750.0]}}},"compared":true,"burst":1.75,"largest_burst":1.75,"histograms":{"bounds":[0.1,0.25,0.5,1.0],"step":{"canary":[2250.0,675.0,68.0,3.0,0.0],"control":[6750.0,2025.0,203.0,7.0,0.0]},"latest":{"canary":[954.688,286.406,29.054,1.273,0.0],"control":[2275.273,682.582,68.753,2.023,0.0]}},"version":3},"custom":{"past_since":null,"seen_at":1767603717.0,"series":1,"last":{"verdict":"healthy","reason":"the value is 188.3, limit 1","value":188.29407407407408,"limit":1.0},"version":3}},"last_read":{"errors":{"settled":1767603717.0,"blind_seconds":0.0,"catching_up":false,"warning":null,"next_sample_at":1767603734.0,"query_seconds":0.0},"p95":{"settled":1767603717.0,"blind_seconds":0.0,"catching_up":false,"warning":null,"next_sample_at":1767603734.0,"query_seconds":0.0},"custom":{"settled":1767603717.0,"blind_seconds":0.0,"catching_up":false,"warning":null,"next_sample_at":null,"query_seconds":0.0}},"baselines":{"errors":{"usual":{"requests":9749.0,"bad":9.0},"dispersion":{"blocks":[{"requests":7499.0,"bad":7.0,"seconds":39.0},{"requests":2250.0,"bad":2.0,"seconds":15.0}]},"first_step":1767603675.0},"p95":{"usual":{"requests":9750.0,"bad":10.0},"dispersion":{"blocks":[{"requests":7500.0,"bad":8.0,"seconds":39.0},{"requests":2250.0,"bad":2.0,"seconds":15.0}]},"first_step":1767603675.0,"bounds":[0.1,0.25,0.5,1.0],"histogram":[9750.0,2925.0,293.0,10.0,0.0]},"custom":{}},"reader_state":{"errors":{"position":{"start":1767603675.0,"anchor":1767603675.0,"settled":1767603717.0,"end":1767603717.0,"counted":{"control":{"":{"requests":6749.0,"errors":6.0}},"canary":{"":{"requests":2249.0,"errors":2.0}}},"bounds":[]},"scrape_seconds":15.0,"size":4,"inspection":{"proven":true},"inspected_at":1767603673.0,"labels_seen":4123925078,"audited_at":1767603673.0,"missed":{"outside":{"whole":11174.465558970365}},"usual_outside":0.0,"outcomes":{"canary":{"requests":2141.2},"control":{"requests":9033.3}}},"p95":{"position":{"start":1767603675.0,"anchor":1767603675.0,"settled":1767603717.0,"end":1767603717.0,"counted":{"control":{"":{"requests":6750.0,"0.1":4725.0,"0.25":6547.0,"0.5":6743.0,"1.0":6750.0}},"canary":{"":{"requests":2250.0,"0.1":1575.0,"0.25":2182.0,"0.5":2247.0,"1.0":2250.0}}},"bounds":[0.1,0.25,0.5,1.0]},"scrape_seconds":15.0,"size":10,"inspected_at":1767603673.0,"labels_seen":2941665858,"audited_at":1767603673.0,"missed":{"outside":{"whole":11176.275233806438}},"usual_outside":0.0},"custom":{"inspected_at":1767603673.0}},"cause":"","actor":"","peak":"25","lowest":"0","retreated_from":null,"retreated_at":null,"keepers":[],"switched_off_at":null,"recovery":null}','{"enabled": "true", "killed": "false", "salt": "checkout-v2:v1", "bucketing": "murmur3", "bucket_by": "the user id"}','[{"name":"errors","verdict":"healthy","reason":"canary failed 2 of 2,249 requests (0.0889%), control 0.0889%, limit 1%","value":0.0008892841262783459,"control":0.0008890205956437991,"limit":0.01,"unit":"ratio","counts":{"requests":2249.0,"errors":2.0,"control_requests":6749.0,"control_errors":6.0},"start":1767603675.0,"end":1767603717.0,"query":"label_replace(sum(rate(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[5m])) / sum(rate(requests_total{job=\"checkout\",cohort=\"on\"}[5m])), \"cohort\", \"canary\", \"\", \"\") or label_replace(sum(rate(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[5m])) / sum(rate(requests_total{job=\"checkout\",cohort=\"off\"}[5m])), \"cohort\", \"control\", \"\", \"\")","shared":false,"began":null,"last_seen":null,"slices":[],"usual_share":0.0,"breach_at":null,"awaits_exposure":false,"mounting":false},{"name":"p95","verdict":"healthy","reason":"canary had 2,250 requests, 3 slower than 500ms: p95 about 214ms, control about 213ms, limit 500ms","value":0.21355545631280776,"control":0.21329637183388087,"limit":0.5,"unit":"seconds","counts":{"requests":2250.0,"slow":3.0,"control_requests":6750.0,"control_slow":7.0},"start":1767603675.0,"end":1767603717.0,"query":"label_replace(histogram_quantile(0.95, sum by (le) (rate(latency_seconds_bucket{job=\"checkout\",cohort=\"on\"}[5m]))), \"cohort\", \"canary\", \"\", \"\") or label_replace(histogram_quantile(0.95, sum by (le) (rate(latency_seconds_bucket{job=\"checkout\",cohort=\"off\"}[5m]))), \"cohort\", \"control\", \"\", \"\")","shared":false,"began":null,"last_seen":null,"slices":[],"usual_share":0.0,"breach_at":null,"awaits_exposure":false,"mounting":false},{"name":"custom","verdict":"healthy","reason":"the value is 188.3, limit 1","value":188.29407407407408,"control":null,"limit":1.0,"unit":"number","counts":{"series":1.0},"start":1767603702.0,"end":1767603717.0,"query":"sum(rate(requests_total[1m]))","shared":false,"began":null,"last_seen":null,"slices":[],"usual_share":0.0,"breach_at":null,"awaits_exposure":false,"mounting":false}]',1,0,5,NULL,'the 1m hold at 25% to end',1767603735.0,1767603720.0,1767603735.0,NULL,1767603660.0,30.0,1767603720.0,'builtin',0,'builtin prometheus', '');
INSERT INTO "rollouts" VALUES(2,'undone','rolled_back','{"flag":"undone","store":"builtin","source":"prometheus","group":null,"after":null,"description":null,"owner":null,"links":[],"steps":[{"percent":"5","hold":"120s","approval":false},{"percent":"25","hold":"120s","approval":false},{"percent":"100","hold":"120s","approval":false}],"holdback":null,"check_every":"30s","min_requests":100,"rollback_to":"0","stall_after":"1800s","on_no_data":"hold","rollback_after":"3600s","on_shared_breach":"after_step","advance_during":null,"notify":null,"cohorts":{"canary":"cohort=\"on\"","control":"cohort=\"off\"","slices":null},"guards":[{"name":"errors","on_breach":"rollback","source":null,"max_increase":null,"cohorts":"inherit","type":"error_rate","requests":"requests_total{job=\"checkout\"}","errors":"requests_total{job=\"checkout\",code=~\"5..\"}","max":"1%"},{"name":"p95","on_breach":"rollback","source":null,"max_increase":null,"cohorts":"inherit","type":"latency","histogram":"latency_seconds{job=\"checkout\"}","unit":null,"quantile":0.95,"max":"0.5s"}]}','{"state":"rolled_back","percent":"0","confirmed":"0","since":1767603720.0,"begun":false,"hold_from":null,"coverage":{},"holdback_served":false,"stepped_at":null,"seen_healthy":[],"checked_at":1767603720.0,"paused_at":null,"approved":null,"skip_to":null,"blind_since":null,"net_blind_seconds":0.0,"stuck_since":null,"frozen_since":null,"announced":[],"clear_since":{},"read_through":{},"evidence":{},"last_read":{},"baselines":{},"reader_state":{},"cause":"complaints","actor":"oncall","peak":"0","lowest":"0","retreated_from":"0","retreated_at":1767603720.0,"keepers":[],"switched_off_at":null,"recovery":null}','{"enabled": "true", "killed": "false", "salt": "undone:v1", "bucketing": "murmur3", "bucket_by": "the user id"}','[]',1,0,2,NULL,NULL,NULL,NULL,NULL,1767603720.0,1767603720.0,0.0,NULL,'builtin',0,'','');
CREATE TABLE thinned_measurements (
	rollout BIGINT NOT NULL, 
	guard TEXT NOT NULL, 
	at DOUBLE NOT NULL, 
	canary_weight DOUBLE NOT NULL, 
	control_weight DOUBLE NOT NULL, 
	canary DOUBLE, 
	control DOUBLE
);
CREATE TABLE workers (
	name TEXT NOT NULL, 
	seen_at DOUBLE NOT NULL, 
	lateness DOUBLE NOT NULL, 
	PRIMARY KEY (name)
);
INSERT INTO "workers" VALUES('test',1767603720.0,0.0);
CREATE INDEX rollouts_by_flag ON rollouts (flag, id);
CREATE INDEX rollouts_by_due ON rollouts (due_at);
CREATE INDEX rollouts_by_state ON rollouts (state);
CREATE INDEX flags_by_revision ON flags (revision);
CREATE INDEX audit_by_flag ON audit (flag, id);
CREATE INDEX audit_by_time ON audit (at_ms);
CREATE TRIGGER audit_no_update BEFORE UPDATE ON audit BEGIN SELECT RAISE(ABORT, 'the audit log is append-only'); END;
CREATE TRIGGER audit_no_delete BEFORE DELETE ON audit BEGIN SELECT RAISE(ABORT, 'the audit log is append-only'); END;
CREATE TRIGGER audit_no_replace BEFORE INSERT ON audit WHEN EXISTS (SELECT 1 FROM audit WHERE id = NEW.id) BEGIN SELECT RAISE(ABORT, 'the audit log is append-only'); END;
CREATE INDEX measurements_by_rollout ON measurements (rollout, at);
CREATE INDEX outbox_by_due ON outbox (due_at);
CREATE INDEX rollouts_by_scheduled ON rollouts (scheduled_at);
CREATE INDEX thinned_measurements_by_rollout ON thinned_measurements (rollout);
CREATE UNIQUE INDEX one_live_rollout ON rollouts (flag, store) WHERE state NOT IN ('rolled_back', 'completed', 'abandoned');
CREATE INDEX rollouts_by_store ON rollouts (store);
CREATE INDEX urgent_rollouts ON rollouts (due_at) WHERE urgent;
CREATE INDEX new_rollouts ON rollouts (due_at) WHERE checked_at IS NULL;
COMMIT;
