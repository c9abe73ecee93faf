package config

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"go.yaml.in/yaml/v3"
)

// yamlParser is a koanf.Parser that keeps each value as the text that was
// written. koanf's own resolves types first, which makes 7 of the password 007,
// and it forgets line numbers.
type yamlParser struct {
	path   string
	loader *loader
}

func (*yamlParser) Marshal(map[string]any) ([]byte, error) { return nil, errors.ErrUnsupported }

func (p *yamlParser) Unmarshal(raw []byte) (map[string]any, error) {
	text, err := configText(raw)
	if err != nil {
		return nil, err
	}
	pairs, err := topMapping(text)
	if err != nil {
		return nil, err
	}
	values, lines := map[string]any{}, map[string]int{}
	for i := 0; i < len(pairs); i += 2 {
		key := pairs[i]
		place := fmt.Sprintf("%s, line %d", p.path, key.Line)
		def := lookup(key.Value)
		if def == nil {
			p.refuse("%s: unknown setting %q; %s", place, namePart(key.Value), keyAdvice(key.Value))
			continue
		}
		if first, seen := lines[def.name]; seen {
			p.refuse("%s: %s is already set on line %d", place, def.name, first)
			continue
		}
		lines[def.name] = key.Line
		value, err := valueText(def, pairs[i+1])
		if err != nil {
			p.refuse("%s: %s: %w", place, def.name, err)
			continue
		}
		values[def.name] = p.loader.admit(def, value, origin{fromFile, place + ": " + def.name})
	}
	return values, nil
}

func (p *yamlParser) refuse(format string, args ...any) {
	p.loader.problems = append(p.loader.problems, fmt.Errorf(format, args...))
}

func keyAdvice(key string) string {
	if near := nearestName(namePart(key), allNames()); near != "" {
		return fmt.Sprintf("did you mean %s?", near)
	}
	return "`aofproxy serve --help` lists the settings"
}

// topMapping returns the file's keys and values in turn.
func topMapping(text string) ([]*yaml.Node, error) {
	var pairs []*yaml.Node
	for decoder := yaml.NewDecoder(strings.NewReader(text)); ; {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF):
			return pairs, nil
		case err != nil && strings.Contains(err.Error(), "unknown anchor"):
			// The library's message would quote the rest of that value.
			return nil, errors.New("a value that starts with * must be in quotes")
		case err != nil:
			return nil, fmt.Errorf("%w; each line must be `name: value`, with quotes around a value that holds YAML's punctuation", err)
		}
		switch root := document.Content[0]; {
		case root.ShortTag() == "!!null":
		case root.Kind != yaml.MappingNode:
			return nil, fmt.Errorf("line %d: each line must be `name: value`, with a colon and a space", root.Line)
		case pairs != nil:
			return nil, fmt.Errorf("line %d: a second YAML document begins; remove the --- above it", root.Line)
		default:
			pairs = root.Content
		}
	}
}

func valueText(def *setting, n *yaml.Node) (string, error) {
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	if n.Kind == yaml.SequenceNode && def.name == nameSave {
		return saveList(n)
	}
	plain := n.Style == 0
	switch {
	case n.Kind != yaml.ScalarNode:
		return "", errors.New("it takes one value, not a list or a map; a value that starts with [ or { must be in quotes")
	case n.Style&yaml.TaggedStyle != 0 && n.Tag != "!!str", n.Anchor != "" && n.Value == "":
		return "", errors.New("a value that starts with ! or & must be in quotes")
	case plain && strings.IndexAny(n.Value, "“”‘’„") == 0:
		return "", errors.New(`the value is in typographic quotes; use " or '`)
	case plain && n.ShortTag() == "!!null" && def.name == namePassword:
		return "", errors.New(`YAML reads this as no value; put the password in quotes, or write "" for none`)
	case plain && n.ShortTag() == "!!null":
		return "", nil
	}
	return n.Value, nil
}

// saveList joins rules that are written one to a line, as redis.conf has them.
func saveList(list *yaml.Node) (string, error) {
	rules := make([]string, len(list.Content))
	for i, item := range list.Content {
		if item.Kind != yaml.ScalarNode {
			return "", errors.New("each rule must be `seconds changes`")
		}
		rules[i] = item.Value
	}
	return strings.Join(rules, " "), nil
}
