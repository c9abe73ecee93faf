package proxy

import (
	"maps"
	"slices"

	"github.com/aofproxy/aofproxy/internal/shadow"
)

// When the bus takes a slot from a running node, the node deletes its keys without
// a word, though the new owner may lack them. The shadow then has the last copy.

// dropStray runs on the loop. A key leaves the log only once it is set aside.
func (w *auditor) dropStray(key shadow.Key) {
	if w.straysSaved {
		w.server.dropKey(key)
		return
	}
	if w.strays == nil {
		w.strays = map[shadow.Key]shadow.Item{}
	}
	w.strays[key], _ = w.server.shadow.Get(key.DB, []byte(key.Name))
}

// setStraysAside saves those of one pass together.
func (w *auditor) setStraysAside() error {
	if len(w.strays) == 0 {
		return nil
	}
	s, b, lost := w.server, w.session, shadow.New()
	for _, it := range w.strays {
		lost.Put(it)
	}
	keys := slices.Collect(maps.Keys(w.strays))
	w.strays = nil
	path, err := s.log.SetAsideSlots(b.ctx, lost)
	if err != nil {
		w.warnings.Error().Err(err).Msg("cannot set aside the keys of lost slots, which therefore stay in the log")
		return b.unlessRefusal(err)
	}
	s.logger.Warn().Int("keys", len(keys)).Str("path", path).Msg("the node has lost slots that held keys; they are set aside, and leave the log")
	s.post(func() { s.counts.SetAside += int64(len(keys)) })
	w.straysSaved = true
	defer func() { w.straysSaved = false }()
	for batch := range slices.Chunk(keys, hurriedBatch) {
		if _, err := w.checkOnce(batch); err != nil {
			return err
		}
	}
	return nil
}
