package test

import "testing"

func TestClusterAudit(t *testing.T) {
	t.Parallel()
	const open, stable = 100, 101
	c := startMasters(t, 2, false)
	from, to := c[0], c[1]
	writeSlotSample(from, open)
	writeSlotSample(from, stable)
	writeSlotSample(to, clusterSlots-1)
	move := openSlot(from, to, open)
	tag := slotTag(open)
	move.migrate(tag+"list", tag+"timed", tag+"stream")
	c.awaitAudits()
	c.expectNoFindings()
	equal(t, "keys in the source's shadow", from.metric("shadow_keys"), 2*slotSampleKeys-3)
	equal(t, "keys in the target's shadow", to.metric("shadow_keys"), slotSampleKeys+3)

	// Past the proxies: in a stable slot, a migrating one and an importing one.
	run(t, from.backend.Client(t), "SET "+slotTag(stable)+"extra 1", "DEL "+slotTag(stable)+"set", "DEL "+tag+"hash")
	run(t, to.backend.Client(t), "ASKING", "SET "+tag+"extra 1", "ASKING", "DEL "+tag+"list")
	for n, findings := range map[*clusterNode]float64{from: 3, to: 2} {
		n.await("the audit has found each write", func() bool { return n.total("audit_findings_total") >= findings })
		contains(t, n.output(), "bypassed the proxy")
	}
	to.await("the importing slot is repaired in the log", func() bool {
		logged := to.logged()
		return logged["0 "+tag+"extra"].Value == `"1"` && logged["0 "+tag+"list"].Type == ""
	})
	move.finish()
	c.expectLogsCurrent()
	equal(t, "findings at the source", from.total("audit_findings_total"), 3)
	equal(t, "findings at the target", to.total("audit_findings_total"), 2)
}
