package config

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/pflag"
)

// AddFlags defines --config and a flag for every setting. A yes/no flag takes a
// value like any other, since Redis's users write "--protected-mode no".
func AddFlags(fs *pflag.FlagSet) {
	fs.SortFlags = false
	fs.SetNormalizeFunc(func(_ *pflag.FlagSet, name string) pflag.NormalizedName {
		return pflag.NormalizedName(strings.ToLower(name))
	})
	fs.String(nameConfig, "", "YAML `file` of settings; AOFPROXY_* variables beat it, and flags beat both")
	for i := range table {
		def := &table[i]
		fs.Var(&flagValue{def: def, text: def.preset}, def.name, def.help)
	}
}

// flagValue only collects text. Load parses it, with that of the other sources.
type flagValue struct {
	def  *setting
	text string
	set  bool
}

var errNoValue = errors.New("the value is missing")

func (v *flagValue) String() string { return v.text }
func (v *flagValue) Type() string   { return v.def.kind }

func (v *flagValue) Set(text string) error {
	// pflag takes the next flag as the value of one that was given none.
	if strings.HasPrefix(text, "--") && v.def.name != namePassword {
		return errNoValue
	}
	if v.def.name == nameSave && v.set && text != "" { // rules add up, as in Redis
		text = v.text + " " + text
	}
	v.text, v.set = text, true
	return nil
}

// FlagError improves an error of fs.Parse: it names the nearest right flag, and
// drops what pflag quotes of the command line, which may hold a password.
func FlagError(fs *pflag.FlagSet, err error) error {
	if e, ok := errors.AsType[*pflag.NotExistError](err); ok {
		if letters := e.GetSpecifiedShortnames(); letters != "" {
			return unknownFlag(fs, "-"+letters)
		}
		return unknownFlag(fs, "--"+e.GetSpecifiedName())
	}
	if e, ok := errors.AsType[*pflag.InvalidSyntaxError](err); ok {
		return unknownFlag(fs, e.GetSpecifiedFlag())
	}
	if e, ok := errors.AsType[*pflag.ValueRequiredError](err); ok {
		return missingValue(e.GetFlag())
	}
	if e, ok := errors.AsType[*pflag.InvalidValueError](err); ok && errors.Is(err, errNoValue) {
		return missingValue(e.GetFlag())
	}
	return err
}

// NoArgs refuses words that belong to no flag. It does not repeat them, as cobra
// would: one may be a URL, or the second half of a password.
func NoArgs(args []string) error {
	if len(args) == 0 {
		return nil
	}
	return errors.New(`a word on the command line belongs to no flag; write each setting as --name value, ` +
		`with quotes around a value that has spaces (--save "900 1")`)
}

func missingValue(f *pflag.Flag) error {
	kind, _ := pflag.UnquoteUsage(f)
	return fmt.Errorf("flag --%s needs a value: --%s <%s>", f.Name, f.Name, kind)
}

func unknownFlag(fs *pflag.FlagSet, written string) error {
	var names []string
	fs.VisitAll(func(f *pflag.Flag) { names = append(names, f.Name) })
	written = namePart(written)
	name := strings.TrimLeft(written, "-")
	if written == "-"+name && len(name) > 1 && nearest(name, names) == "" {
		// Not a long flag short of a dash, so as in -aSECRET, the rest may be a value.
		written, name = written[:2], name[:1]
	}
	if near := nearestName(name, names); near != "" {
		return fmt.Errorf("unknown flag %s; did you mean --%s?", written, near)
	}
	return fmt.Errorf("unknown flag %s; --help lists the flags", written)
}
