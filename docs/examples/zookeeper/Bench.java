// The default load of `circlet bench` on three ZooKeeper servers, with a sync before each read.
//   java -cp /usr/share/java/zookeeper.jar Bench.java [CLIENTS [READ_FRACTION [SECONDS]]]
// The servers keep their data below the current folder while it runs. Each client has its own session.

import java.net.InetAddress;
import java.net.ServerSocket;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.Comparator;
import java.util.List;
import java.util.concurrent.ThreadLocalRandom;
import java.util.concurrent.atomic.LongAdder;
import org.apache.zookeeper.CreateMode;
import org.apache.zookeeper.ZooDefs;
import org.apache.zookeeper.ZooKeeper;

public class Bench {
    static final int SERVERS = 3, KEYS = 1000;
    static final byte[] VALUE = new byte[100];
    static final LongAdder successes = new LongAdder(), errors = new LongAdder();
    static double readFraction;

    public static void main(String[] args) throws Exception {
        int clients = args.length > 0 ? Integer.parseInt(args[0]) : 64;
        readFraction = args.length > 1 ? Double.parseDouble(args[1]) : 0.95;
        int seconds = args.length > 2 ? Integer.parseInt(args[2]) : 30;

        List<String> addresses = startServers();
        List<ZooKeeper> sessions = new ArrayList<>();
        for (int client = 0; client < clients; client++) {
            sessions.add(connect(addresses.get(client % SERVERS)));
        }
        for (int key = 0; key < KEYS; key++) {
            sessions.get(0).create("/" + key, VALUE, ZooDefs.Ids.OPEN_ACL_UNSAFE, CreateMode.PERSISTENT);
        }
        sessions.forEach(Bench::next);
        // The compilers get as long as the measurement.
        Thread.sleep(seconds * 1000L);
        long before = successes.sum(), began = System.nanoTime();
        Thread.sleep(seconds * 1000L);
        double rate = (successes.sum() - before) * 1e9 / (System.nanoTime() - began);
        System.out.printf("%.0f ops/s, %d errors%n", rate, errors.sum());
        System.exit(errors.sum() == 0 ? 0 : 1);
    }

    static void next(ZooKeeper session) {
        ThreadLocalRandom random = ThreadLocalRandom.current();
        String path = "/" + random.nextInt(KEYS);
        if (random.nextDouble() < readFraction) {
            // A session keeps its order, so the read need not wait for the sync's reply.
            session.sync(path, (code, p, c) -> errors.add(code == 0 ? 0 : 1), null);
            session.getData(path, false, (code, p, c, data, stat) -> done(session, code), null);
        } else {
            session.setData(path, VALUE, -1, (code, p, c, stat) -> done(session, code), null);
        }
    }

    static void done(ZooKeeper session, int code) {
        (code == 0 ? successes : errors).increment();
        next(session);
    }

    static ZooKeeper connect(String address) throws Exception {
        ZooKeeper session = new ZooKeeper(address, 30_000, event -> {});
        for (int tries = 0; !session.getState().isConnected(); tries++) {
            if (tries == 6000) {
                System.err.println(address + " does not answer");
                System.exit(1);
            }
            Thread.sleep(10);
        }
        return session;
    }

    static List<String> startServers() throws Exception {
        List<ServerSocket> sockets = new ArrayList<>();
        for (int port = 0; port < 3 * SERVERS; port++) {
            sockets.add(new ServerSocket(0, 1, InetAddress.getByName("127.0.0.1")));
        }
        String members = "";
        List<String> addresses = new ArrayList<>();
        for (int id = 1; id <= SERVERS; id++) {
            int[] ports = sockets.subList(3 * id - 3, 3 * id).stream().mapToInt(ServerSocket::getLocalPort).toArray();
            members += "server.%d=127.0.0.1:%d:%d;127.0.0.1:%d%n".formatted(id, ports[0], ports[1], ports[2]);
            addresses.add("127.0.0.1:" + ports[2]);
        }
        for (ServerSocket socket : sockets) socket.close();

        Path folder = Files.createTempDirectory(Path.of("").toAbsolutePath(), "zookeeper");
        List<Process> servers = new ArrayList<>();
        Runtime.getRuntime().addShutdownHook(new Thread(() -> stop(servers, folder)));
        for (int id = 1; id <= SERVERS; id++) {
            Path home = Files.createDirectory(folder.resolve("n" + id));
            Files.writeString(home.resolve("myid"), id + "\n");
            String settings = "tickTime=2000\ninitLimit=10\nsyncLimit=5\nmaxClientCnxns=0\nadmin.enableServer=false\n";
            Files.writeString(home.resolve("zoo.cfg"), settings + "dataDir=" + home + "\n" + members);
            servers.add(new ProcessBuilder("java", "-cp", System.getProperty("java.class.path"),
                    "org.apache.zookeeper.server.quorum.QuorumPeerMain", home.resolve("zoo.cfg").toString())
                .inheritIO().start());
        }
        return addresses;
    }

    static void stop(List<Process> servers, Path folder) {
        servers.forEach(server -> server.destroyForcibly().onExit().join());
        try (var paths = Files.walk(folder)) {
            paths.sorted(Comparator.reverseOrder()).forEach(path -> path.toFile().delete());
        } catch (java.io.IOException error) {
            System.err.println("cannot remove " + folder + ": " + error);
        }
    }
}
