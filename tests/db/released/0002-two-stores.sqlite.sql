BEGIN TRANSACTION;
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('0002');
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
INSERT INTO "audit" VALUES(2,1767603375000,1,'checkout-v2','0','100','advanced','worker','errors: the service failed 3 of 3,000 requests (0.1%), limit 1%','[{"name": "errors", "verdict": "healthy", "reason": "the service failed 3 of 3,000 requests (0.1%), limit 1%", "value": 0.001, "control": null, "limit": 0.01, "unit": "ratio", "counts": {"requests": 3000.0, "errors": 3.0}, "from": "2026-01-05T08:56:00.000Z", "to": "2026-01-05T08:56:12.000Z", "query": "label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 12000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[12000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 12000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 12000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[12000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 12000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary errors\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 12000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[12000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 12000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 12000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[12000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 12000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control errors\", \"\", \"\")"}]','4c353fd4e9c68921bb21795c02d2f01be8b3e9b32566c2b5d5b073bca3d30b18');
INSERT INTO "audit" VALUES(3,1767603420000,1,'checkout-v2','100','100','completed','worker','healthy at the end of the last hold: errors: canary failed 9 of 9,000 requests (0.1%), limit 1%','[{"name": "errors", "verdict": "healthy", "reason": "canary failed 9 of 9,000 requests (0.1%), limit 1%", "value": 0.001, "control": null, "limit": 0.01, "unit": "ratio", "counts": {"requests": 9000.0, "errors": 9.0}, "from": "2026-01-05T08:56:15.000Z", "to": "2026-01-05T08:56:57.000Z", "query": "label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 15000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[15000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 15000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 15000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[15000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 15000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary errors\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 15000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[15000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 15000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 15000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[15000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 15000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control errors\", \"\", \"\")"}]','aafb7623757d40e0d19f04d619e3990dbf98de54c9619eff5b563c5d317b7b95');
INSERT INTO "audit" VALUES(4,1767603420000,2,'checkout-v2','0','0','started','oncall','started: 25%, 100%','[]','dee90b5c956dcba69cee0b10e951b88f0c31187c6d49606531b0d6ef09ead8a9');
INSERT INTO "audit" VALUES(5,1767603435000,2,'checkout-v2','0','25','advanced','worker','errors: the service failed 3 of 3,000 requests (0.1%), limit 1%','[{"name": "errors", "verdict": "healthy", "reason": "the service failed 3 of 3,000 requests (0.1%), limit 1%", "value": 0.001, "control": null, "limit": 0.01, "unit": "ratio", "counts": {"requests": 3000.0, "errors": 3.0}, "from": "2026-01-05T08:57:00.000Z", "to": "2026-01-05T08:57:12.000Z", "query": "label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 12000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[12000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 12000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 12000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[12000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 12000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary errors\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 12000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[12000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 12000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 12000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[12000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[12000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 12000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control errors\", \"\", \"\")"}]','37d3e8148e780065906af0116e6d9c6b3e1b2c254faee70cd1e0509316ac0682');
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
	freeze_reason TEXT, destination TEXT, destination_token TEXT, 
	PRIMARY KEY (id)
);
INSERT INTO "head" VALUES(1,5,0,'37d3e8148e780065906af0116e6d9c6b3e1b2c254faee70cd1e0509316ac0682',NULL,'the file /var/lib/rollout/flags.json on vm','404bb4d0845d84bfa6d815d74177c5f1');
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
INSERT INTO "measurements" VALUES(1,'errors',1767603405.0,3000.0,0.0,0.001,NULL);
INSERT INTO "measurements" VALUES(1,'errors',1767603420.0,3000.0,0.0,0.001,NULL);
INSERT INTO "measurements" VALUES(2,'errors',1767603435.0,3000.0,0.0,0.001,NULL);
INSERT INTO "measurements" VALUES(2,'errors',1767603465.0,1499.0,4499.0,0.00066711140760507,8.89086463658590774386e-04);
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
	lease DOUBLE NOT NULL, scheduled_at DOUBLE, 
	PRIMARY KEY (id)
);
INSERT INTO "rollouts" VALUES(1,'checkout-v2','completed','{"flag":"checkout-v2","store":"production","group":null,"description":null,"owner":null,"links":[],"steps":[{"percent":"100","hold":"30s","approval":false}],"holdback":null,"check_every":"30s","min_requests":100,"rollback_to":"0","stall_after":"1800s","on_no_data":"hold","on_shared_breach":"hold","advance_during":null,"notify":null,"cohorts":{"canary":"cohort=\"on\"","control":"cohort=\"off\"","slices":null},"guards":[{"name":"errors","on_breach":"rollback","max_increase":null,"cohorts":"inherit","type":"error_rate","requests":"requests_total{job=\"checkout\"}","errors":"requests_total{job=\"checkout\",code=~\"5..\"}","max":"1%"}]}','{"state":"completed","percent":"100","confirmed":"100","since":1767603375.0,"begun":true,"hold_from":1767603375.0,"coverage":{"errors":{"through":1767603417.0,"missed_seconds":0.0,"was_blind":false}},"holdback_served":false,"stepped_at":1767603375.0,"seen_healthy":["errors"],"checked_at":1767603420.0,"paused_at":null,"approved":null,"blind_since":null,"net_blind_seconds":0.0,"stuck_since":1767603405.0,"frozen_since":null,"announced":[],"clear_since":{},"read_through":{"errors":1767603417.0},"evidence":{"errors":{"step":{"since":1767603375.0,"seconds":42.0,"total":{"requests":9000.0,"bad":9.0},"recent":{"requests":8736.630201398271,"bad":8.73663020139827},"judged":{"requests":8996.875904036187,"bad":8.996875904036187},"latest":{"requests":3000.0000000000095,"bad":3.0000000000000093}},"burst":5.25,"largest_burst":5.25,"version":2}},"baselines":{"errors":{"usual":{"requests":3000.0,"bad":3.0},"dispersion":{"blocks":[{"requests":9000.0,"bad":9.0,"seconds":39.0},{"requests":3000.0,"bad":3.0,"seconds":15.0}]}}},"reader_state":{"errors":{"inspection":{"proven":true},"inspected_at":1767603373.0,"series":[4.0,0.0],"read_at":1767603418.0,"newest":1767603417.0,"scrape_gap":15.0,"traffic":{"usual_rate":247.925323159719},"usual_outside":0.0}},"cause":"","actor":"","peak":"100","lowest":"0","retreated_from":null,"retreated_at":null,"keepers":[],"switched_off_at":null,"recovery":null}','{"state": "on", "branch": "else", "bucket by": "targetingKey", "variant order": "on, off", "off variant": "off", "default variant": "off"}','[{"name":"errors","verdict":"healthy","reason":"canary failed 9 of 9,000 requests (0.1%), limit 1%","value":0.001,"control":null,"limit":0.01,"unit":"ratio","counts":{"requests":9000.0,"errors":9.0},"start":1767603375.0,"end":1767603417.0,"query":"label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 15000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[15000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 15000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 15000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[15000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 15000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary errors\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 15000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[15000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 15000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 15000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[15000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[15000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 15000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control errors\", \"\", \"\")","shared":false,"began":null,"last_seen":null,"slices":[],"awaits_exposure":false,"mounting":false}]',0,0,6,'else',NULL,NULL,1767603420.0,NULL,NULL,1767603360.0,0.0,NULL);
INSERT INTO "rollouts" VALUES(2,'checkout-v2','running','{"flag":"checkout-v2","store":"staging","group":null,"description":null,"owner":null,"links":[],"steps":[{"percent":"25","hold":"120s","approval":false},{"percent":"100","hold":"120s","approval":false}],"holdback":null,"check_every":"30s","min_requests":100,"rollback_to":"0","stall_after":"1800s","on_no_data":"hold","on_shared_breach":"hold","advance_during":null,"notify":null,"cohorts":{"canary":"cohort=\"on\"","control":"cohort=\"off\"","slices":null},"guards":[{"name":"errors","on_breach":"rollback","max_increase":null,"cohorts":"inherit","type":"error_rate","requests":"requests_total{job=\"checkout\"}","errors":"requests_total{job=\"checkout\",code=~\"5..\"}","max":"1%"}]}','{"state":"running","percent":"25","confirmed":"25","since":1767603435.0,"begun":true,"hold_from":1767603435.0,"coverage":{"errors":{"through":1767603462.0,"missed_seconds":0.0,"was_blind":false}},"holdback_served":false,"stepped_at":1767603435.0,"seen_healthy":["errors"],"checked_at":1767603465.0,"paused_at":null,"approved":null,"blind_since":null,"net_blind_seconds":0.0,"stuck_since":null,"frozen_since":null,"announced":[],"clear_since":{},"read_through":{"errors":1767603462.0},"evidence":{"errors":{"step":{"since":1767603435.0,"seconds":27.0,"total":{"requests":1499.0,"bad":1.0,"control_requests":4499.0,"control_bad":4.0},"recent":{"requests":1499.0,"bad":1.0,"control_requests":4499.0,"control_bad":4.0},"judged":{"requests":1499.0,"bad":1.0},"latest":{"requests":1499.0,"bad":1.0}},"compared":true,"burst":1.0,"largest_burst":1.0,"version":2}},"baselines":{"errors":{"usual":{"requests":19499.0,"bad":19.0},"high_rate":0.0007113248654051872,"dispersion":{"blocks":[{"requests":12000.0,"bad":12.0,"seconds":60.0},{"requests":7499.0,"bad":7.0,"seconds":39.0},{}]},"first_step":1767603435.0}},"reader_state":{"errors":{"inspection":{"proven":true},"inspected_at":1767603433.0,"series":[4.0,0.0],"read_at":1767603463.0,"newest":1767603462.0,"scrape_gap":15.0,"traffic":{"usual_rate":248.1320137047846},"usual_outside":0.0}},"cause":"","actor":"","peak":"25","lowest":"0","retreated_from":null,"retreated_at":null,"keepers":[],"switched_off_at":null,"recovery":null}','{"state": "on", "branch": "else", "bucket by": "targetingKey", "variant order": "on, off", "off variant": "off", "default variant": "off"}','[{"name":"errors","verdict":"healthy","reason":"canary failed 1 of 1,499 requests (0.0667%), control 0.0889%, limit 1%","value":0.00066711140760507,"control":0.0008890864636585908,"limit":0.01,"unit":"ratio","counts":{"requests":1499.0,"errors":1.0,"control_requests":4499.0,"control_errors":4.0},"start":1767603435.0,"end":1767603462.0,"query":"label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[27000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 27000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[27000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[27000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"on\"}[10m] offset 27000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[27000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 27000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[27000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[27000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"on\"}[10m] offset 27000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"canary errors\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[27000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 27000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[27000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[27000ms]) - last_over_time(requests_total{job=\"checkout\",cohort=\"off\"}[10m] offset 27000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control requests\", \"\", \"\") or label_replace(sum by (rollout_new) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[27000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 27000ms)) >= 0 or label_replace(last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[27000ms]) unless ignoring (__type__, __unit__) ((last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[27000ms]) - last_over_time(requests_total{job=\"checkout\",code=~\"5..\",cohort=\"off\"}[10m] offset 27000ms)) >= 0), \"rollout_new\", \"yes\", \"\", \"\")), \"part\", \"control errors\", \"\", \"\")","shared":false,"began":null,"last_seen":null,"slices":[],"awaits_exposure":false,"mounting":false}]',1,0,3,'else','the 2m hold at 25% to end',1767603555.0,1767603465.0,1767603481.0,NULL,1767603420.0,30.0,1767603465.0);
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
INSERT INTO "workers" VALUES('test',1767603465.0,0.0);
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
CREATE UNIQUE INDEX one_live_rollout ON rollouts (flag) WHERE state NOT IN ('rolled_back', 'completed', 'abandoned');
CREATE INDEX thinned_measurements_by_rollout ON thinned_measurements (rollout);
COMMIT;
