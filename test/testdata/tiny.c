/* A module with one command of each kind that the proxy must classify without
 * knowing it. It declares the few entry points that it uses, so that it builds
 * with no header of the server's. */

typedef struct context context;
typedef struct string string;
typedef struct reply reply;
typedef int command(context *, string **argv, int argc);

enum { OK, FAILED };

static void (*SetModuleAttribs)(context *, const char *name, int version, int api);
static int (*CreateCommand)(context *, const char *name, command *, const char *flags, int first, int last, int step);
static reply *(*Call)(context *, const char *name, const char *format, ...);
static int (*ReplyWithCallReply)(context *, reply *);
static long long (*CallReplyInteger)(reply *);
static void (*AutoMemory)(context *);
static int (*WrongArity)(context *);
static void *(*BlockClientOnKeys)(context *, command *ready, command *timed_out, void *release, long long ms,
                                  string **keys, int count, void *data);

/* TINY.PUSH key element */
static int push(context *c, string **argv, int argc) {
    if (argc != 3) return WrongArity(c);
    AutoMemory(c);
    return ReplyWithCallReply(c, Call(c, "RPUSH", "ss", argv[1], argv[2]));
}

/* TINY.LEN key */
static int len(context *c, string **argv, int argc) {
    if (argc != 2) return WrongArity(c);
    AutoMemory(c);
    return ReplyWithCallReply(c, Call(c, "LLEN", "s", argv[1]));
}

/* TINY.WIPE writes, and names no key. */
static int wipe(context *c, string **argv, int argc) {
    AutoMemory(c);
    return ReplyWithCallReply(c, Call(c, "FLUSHDB", ""));
}

static int take_if_any(context *c, string **argv, int argc) {
    AutoMemory(c);
    if (CallReplyInteger(Call(c, "LLEN", "s", argv[1])) <= 0) return FAILED;
    return ReplyWithCallReply(c, Call(c, "LPOP", "s", argv[1]));
}

/* TINY.TAKE key waits for an element, and pops it. */
static int take(context *c, string **argv, int argc) {
    if (argc != 2) return WrongArity(c);
    if (take_if_any(c, argv, argc) == FAILED) BlockClientOnKeys(c, take_if_any, 0, 0, 0, argv + 1, 1, 0);
    return OK;
}

int RedisModule_OnLoad(context *c, string **argv, int argc) {
    /* A context begins with the function that finds all the others. */
    int (*find)(const char *, void *) = *(int (**)(const char *, void *))c;
#define FIND(name) find("RedisModule_" #name, &name)
    if (FIND(SetModuleAttribs) || FIND(CreateCommand) || FIND(Call) || FIND(ReplyWithCallReply) ||
        FIND(CallReplyInteger) || FIND(AutoMemory) || FIND(WrongArity) || FIND(BlockClientOnKeys))
        return FAILED;
    SetModuleAttribs(c, "tiny", 1, 1);
    return CreateCommand(c, "tiny.push", push, "write", 1, 1, 1) ||
           CreateCommand(c, "tiny.len", len, "readonly", 1, 1, 1) ||
           CreateCommand(c, "tiny.wipe", wipe, "write", 0, 0, 0) ||
           CreateCommand(c, "tiny.take", take, "write blocking", 1, 1, 1);
}
