BEGIN TRANSACTION;
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('0001');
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
INSERT INTO "audit" VALUES(1,1767603360000,1,'checkout-v2','0','0','started','oncall','started: 100%','[]','2cca33d0ffb3c7870afdf87b1746ed122f8452fc5e9e29ed5cafa63f19fd3db5');
INSERT INTO "audit" VALUES(2,1767603375000,1,'checkout-v2','0','100','advanced','worker','errors: the service failed 3 of 3,000 requests (0.1%), limit 1%','[{"name": "errors", "verdict": "healthy", "reason": "the service failed 3 of 3,000 requests (0.1%), limit 1%", "value": 0.001, "control": null, "limit": 0.01, "unit": "ratio", "counts": {"requests": 3000.0, "errors": 3.0}, "from": "2026-01-05T08:56:00.000Z", "to": "2026-01-05T08:56:12.000Z", "query": "label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 12000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[12000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 12000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[12000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary errors\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 12000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[12000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 12000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[12000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control errors\", \"\", \"\")"}]','4e6104bcd81659c9d9b350176edc0b91d538c7e8131c76c8cb51a453e8bf30d9');
INSERT INTO "audit" VALUES(3,1767603420000,1,'checkout-v2','100','100','completed','worker','healthy through the last hold: errors: canary failed 9 of 9,000 requests (0.1%), limit 1%','[{"name": "errors", "verdict": "healthy", "reason": "canary failed 9 of 9,000 requests (0.1%), limit 1%", "value": 0.001, "control": null, "limit": 0.01, "unit": "ratio", "counts": {"requests": 9000.0, "errors": 9.0}, "from": "2026-01-05T08:56:15.000Z", "to": "2026-01-05T08:56:57.000Z", "query": "label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[30000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 30000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[30000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[30000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 30000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[30000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary errors\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[30000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 30000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[30000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[30000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 30000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[30000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control errors\", \"\", \"\")"}]','2b4782e3418604526942941552cf1ea18acfd41efb5ff9ae69b1d83579e1a484');
INSERT INTO "audit" VALUES(4,1767603420000,2,'checkout-v2','0','0','started','oncall','started: 25%, 100%','[]','4367d25a58175752f451acc1e8a1fc8fb1504bd98a7892ec13abed5a759cc0a3');
INSERT INTO "audit" VALUES(5,1767603435000,2,'checkout-v2','0','25','advanced','worker','errors: the service failed 3 of 3,000 requests (0.1%), limit 1%','[{"name": "errors", "verdict": "healthy", "reason": "the service failed 3 of 3,000 requests (0.1%), limit 1%", "value": 0.001, "control": null, "limit": 0.01, "unit": "ratio", "counts": {"requests": 3000.0, "errors": 3.0}, "from": "2026-01-05T08:57:00.000Z", "to": "2026-01-05T08:57:12.000Z", "query": "label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 12000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[12000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 12000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[12000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary errors\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 12000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[12000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 12000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[12000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control errors\", \"\", \"\")"}]','f093942d7493b2f1fd354e8ac5e87dec77725c21f7c6bf93b500e472fe556f62');
CREATE TABLE flags (
	"key" TEXT NOT NULL, 
	document TEXT NOT NULL, 
	ramped TEXT, 
	revision BIGINT NOT NULL, 
	PRIMARY KEY ("key")
);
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
	freeze_reason TEXT, 
	PRIMARY KEY (id)
);
INSERT INTO "head" VALUES(1,5,0,'f093942d7493b2f1fd354e8ac5e87dec77725c21f7c6bf93b500e472fe556f62',NULL);
CREATE TABLE measurements (
	rollout BIGINT NOT NULL, 
	guard TEXT NOT NULL, 
	at DOUBLE NOT NULL, 
	canary_weight DOUBLE NOT NULL, 
	control_weight DOUBLE NOT NULL, 
	canary DOUBLE, 
	control DOUBLE
);
INSERT INTO "measurements" VALUES(1,'errors',1767603375.0,3000.0,0.0,0.001,NULL);
INSERT INTO "measurements" VALUES(1,'errors',1767603390.0,3000.0,0.0,0.001,NULL);
INSERT INTO "measurements" VALUES(1,'errors',1767603420.0,6000.0,0.0,0.001,NULL);
INSERT INTO "measurements" VALUES(2,'errors',1767603435.0,3000.0,0.0,0.001,NULL);
INSERT INTO "measurements" VALUES(2,'errors',1767603450.0,749.0,2249.0,0.0,8.89284126278345912579e-04);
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
	lease DOUBLE NOT NULL, 
	PRIMARY KEY (id)
);
INSERT INTO "rollouts" VALUES(1,'checkout-v2','completed','{"flag":"checkout-v2","store":"production","group":null,"steps":[{"percent":"100","hold":"30s","approval":false}],"check_every":"30s","min_requests":100,"rollback_to":"0","stall_after":"1800s","on_no_data":"hold","on_shared_breach":"hold","advance_during":null,"notify":null,"cohorts":{"canary":"cohort=\"on\"","control":"cohort=\"off\""},"guards":[{"name":"errors","on_breach":"rollback","max_increase":null,"type":"error_rate","requests":"requests_total{job=\"checkout\"}","errors":"requests_total{job=\"checkout\",code=~\"5..\"}","max":"1%"}]}','{"state":"completed","percent":"100","confirmed":"100","since":1767603375.0,"begun":true,"hold_from":1767603375.0,"stepped_at":1767603375.0,"paused_at":null,"approved":null,"blind_since":null,"stuck_since":null,"announced":[],"read_through":{"errors":1767603417.0},"evidence":{"errors":{"checks":2,"dispersion":{"blocks":[[3000.0,3.0],[6000.0,6.0],[0.0,0.0]],"filled_for":0.0,"watched_for":42.0,"mean":1.0,"weight":30.0},"most_at_once":6.0,"over_limit":{},"control_over_limit":{},"over_control":{},"shared":false,"compared":false,"since_last_bad":0.0,"problem":null,"since":1767603375.0,"seconds":42.0,"step":[9000.0,9.0,0.0,0.0],"fresh":[8997.917389878876,8.997917389878877,0.0,0.0],"recent":[8825.293600752746,8.825293600752746,0.0,0.0],"before_step":[0.0,0.0,0.0,0.0],"silence":null,"version":1}},"cause":"","actor":"","peak":"100","retreated_from":null,"retreated_at":null}','{"state": "on", "branch": "else", "bucket by": "targetingKey", "variant order": "on, off", "off variant": "off", "default variant": "off"}','[{"name":"errors","verdict":"healthy","reason":"canary failed 9 of 9,000 requests (0.1%), limit 1%","value":0.001,"control":null,"limit":0.01,"unit":"ratio","counts":{"requests":9000.0,"errors":9.0},"start":1767603375.0,"end":1767603417.0,"query":"label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[30000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 30000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[30000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[30000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 30000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[30000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary errors\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[30000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 30000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[30000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[30000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 30000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[30000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control errors\", \"\", \"\")","shared":false,"began":null}]',0,0,5,'else',NULL,NULL,1767603420.0,NULL,NULL,1767603360.0,0.0);
INSERT INTO "rollouts" VALUES(2,'checkout-v2','running','{"flag":"checkout-v2","store":"staging","group":null,"steps":[{"percent":"25","hold":"120s","approval":false},{"percent":"100","hold":"120s","approval":false}],"check_every":"30s","min_requests":100,"rollback_to":"0","stall_after":"1800s","on_no_data":"hold","on_shared_breach":"hold","advance_during":null,"notify":null,"cohorts":{"canary":"cohort=\"on\"","control":"cohort=\"off\""},"guards":[{"name":"errors","on_breach":"rollback","max_increase":null,"type":"error_rate","requests":"requests_total{job=\"checkout\"}","errors":"requests_total{job=\"checkout\",code=~\"5..\"}","max":"1%"}]}','{"state":"running","percent":"25","confirmed":"25","since":1767603435.0,"begun":true,"hold_from":1767603435.0,"stepped_at":1767603435.0,"paused_at":null,"approved":null,"blind_since":null,"stuck_since":null,"announced":[],"read_through":{"errors":1767603447.0},"evidence":{"errors":{"checks":1,"dispersion":{"blocks":[[2249.0,2.0],[0.0,0.0]],"filled_for":0.0,"watched_for":12.0,"mean":1.0,"weight":30.0},"most_at_once":0.0,"over_limit":{},"control_over_limit":{},"over_control":{},"shared":false,"compared":true,"since_last_bad":749.0,"problem":null,"since":1767603435.0,"seconds":12.0,"step":[749.0,0.0,2249.0,2.0],"fresh":[749.0,0.0,2249.0,2.0],"recent":[749.0,0.0,2249.0,2.0],"before_step":[0.0,0.0,0.0,0.0],"silence":null,"version":1}},"cause":"","actor":"","peak":"25","retreated_from":null,"retreated_at":null}','{"state": "on", "branch": "else", "bucket by": "targetingKey", "variant order": "on, off", "off variant": "off", "default variant": "off"}','[{"name":"errors","verdict":"healthy","reason":"canary failed 0 of 749 requests (0%), control 0.0889%, limit 1%","value":0.0,"control":0.0008892841262783459,"limit":0.01,"unit":"ratio","counts":{"requests":749.0,"errors":0.0,"control_requests":2249.0,"control_errors":2.0},"start":1767603435.0,"end":1767603447.0,"query":"label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 12000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[12000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 12000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[12000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary errors\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 12000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[12000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 12000ms)) >= 0 or ignoring (rollout_new) label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[12000ms]), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control errors\", \"\", \"\")","shared":false,"began":null}]',1,0,3,'else','the 2m hold at 25% to end',1767603555.0,1767603450.0,1.76760346854101967808e+09,NULL,1767603420.0,30.0);
CREATE TABLE workers (
	name TEXT NOT NULL, 
	seen_at DOUBLE NOT NULL, 
	lateness DOUBLE NOT NULL, 
	PRIMARY KEY (name)
);
INSERT INTO "workers" VALUES('test',1767603465.0,0.0);
CREATE UNIQUE INDEX one_live_rollout ON rollouts (flag) WHERE state NOT IN ('rolled_back', 'completed');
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
CREATE INDEX measurements_by_time ON measurements (at);
CREATE INDEX outbox_by_due ON outbox (due_at);
COMMIT;
