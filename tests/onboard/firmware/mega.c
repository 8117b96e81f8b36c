// A simulated Mega 2560 with two motors and their encoders, wired as docs/devices.md says.
// Usage: mega SKETCH.elf USB_FD. USB_FD is the Mega's USB port; standard input is its Serial1.
// A line "MS TEXT" on standard input sends TEXT to Serial1 at that simulated time, so a busy host changes nothing.
// Every 20 ms it prints: ms, the left and right power (-255 to 255), and the left and right encoder edges.
// It also prints each line that the sketch says on Serial1. A0 reads 1 V, and 2 V more for each metre along x.
#include <avr_adc.h>
#include <avr_ioport.h>
#include <avr_uart.h>
#include <fcntl.h>
#include <math.h>
#include <sim_avr.h>
#include <sim_elf.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#define HZ 16000000
#define STEP_US 100
#define FULL_POWER_EDGES_PER_S 3600.0  // 0.51 m/s: weaker than the sketch believes, so its PI loop has work to do
#define MOTOR_TIME_S 0.05
#define EDGE_M (M_PI * 0.065 / 1440)
#define TRACK_M 0.2

struct wheel {
  int control_register, compare_register, direction_bit;  // of the PWM pin's timer, and in port A
  char pwm_port;
  int pwm_bit, a_bit, b_bit;  // channel A is in port E, channel B in port A
  double rate, position;
  long edges;
};

static struct wheel wheels[] = {
    {0x90, 0x98, 0, 'E', 3, 4, 4},  // D5 (timer 3A), D22 and D23, D2, D26
    {0xA0, 0xA8, 2, 'H', 3, 5, 5},  // D6 (timer 4A), D24 and D25, D3, D27
};
static int usb;

static int port_bits(avr_t *avr, char port) {
  avr_ioport_state_t state;
  avr_ioctl(avr, AVR_IOCTL_IOPORT_GETSTATE(port), &state);
  return state.port & state.ddr;
}

static int power(avr_t *avr, struct wheel *wheel) {
  int timed = avr->data[wheel->control_register] & 0x80;
  int duty = timed ? avr->data[wheel->compare_register] : (port_bits(avr, wheel->pwm_port) >> wheel->pwm_bit & 1) * 255;
  int direction = port_bits(avr, 'A') >> wheel->direction_bit;
  return duty * ((direction & 1) - (direction >> 1 & 1));
}

// The level is also declared as external, or simavr would let the pull-up win at the next write to the port.
static void drive_pin(avr_t *avr, char port, int bit, int level) {
  static avr_ioport_external_t driven[128];
  avr_ioport_external_t *pins = &driven[(int)port];
  pins->name = port;
  pins->mask |= 1 << bit;
  pins->value = (pins->value & ~(1 << bit)) | level << bit;
  avr_ioctl(avr, AVR_IOCTL_IOPORT_SET_EXTERNAL(port), pins);
  avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_IOPORT_GETIRQ(port), bit), level);
}

// Position is in edges of channel A. Channel B follows it by half an edge.
static void roll(avr_t *avr, struct wheel *wheel) {
  wheel->rate += (power(avr, wheel) * FULL_POWER_EDGES_PER_S / 255 - wheel->rate) * STEP_US * 1e-6 / MOTOR_TIME_S;
  wheel->position += wheel->rate * STEP_US * 1e-6;
  long half_edges = (long)(2 * wheel->position + 4000000.5) - 4000000;
  wheel->edges = (half_edges + 1) >> 1;
  drive_pin(avr, 'A', wheel->b_bit, !(half_edges >> 1 & 1));
  drive_pin(avr, 'E', wheel->a_bit, !(wheel->edges & 1));
}

static void send_usb(avr_irq_t *irq, uint32_t value, void *unused) {
  unsigned char byte = value;
  if (write(usb, &byte, 1) != 1) return;  // lost, as on a wire that nobody reads
}

// A byte every other step is slower than the wire, so the UART's own buffer cannot overflow.
static void receive_usb(avr_t *avr, long us) {
  static unsigned char bytes[256];
  static int next, count;
  if (next >= count && us % 10000 == 0) next = 0, count = read(usb, bytes, sizeof bytes);
  if (next < count) avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_INPUT), bytes[next++]);
}

static void hear_serial1(avr_irq_t *irq, uint32_t value, void *unused) {
  static char line[256];
  static int length;
  if (value == '\n') {
    printf("said %.*s\n", length, line);
    length = 0;
  } else if (value != '\r' && length < sizeof line) {
    line[length++] = value;
  }
}

static void sense(avr_t *avr) {
  static double x_m;
  double heading = (wheels[1].position - wheels[0].position) * EDGE_M / TRACK_M;
  x_m += cos(heading) * (wheels[0].rate + wheels[1].rate) / 2 * EDGE_M * STEP_US * 1e-6;
  avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_ADC0), fmax(1000 + 2000 * x_m, 0));
}

static void steer(avr_t *avr, long ms) {
  static char line[256], *text;
  static long due_ms;
  if (!text) {
    clearerr(stdin);
    if (!fgets(line, sizeof line, stdin)) return;
    due_ms = strtol(line, &text, 10);
    text++;
  }
  if (ms < due_ms) return;
  avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('1'), UART_IRQ_INPUT), (unsigned char)*text++);
  if (!*text) text = NULL;
}

static double now_s(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec + now.tv_nsec * 1e-9;
}

int main(int argc, char **argv) {
  static elf_firmware_t firmware;
  avr_t *avr = avr_make_mcu_by_name("atmega2560");
  if (argc != 3 || !avr || elf_read_firmware(argv[1], &firmware)) return 2;
  avr_init(avr);
  firmware.frequency = HZ;
  firmware.vcc = firmware.avcc = firmware.aref = 5000;
  avr_load_firmware(avr, &firmware);
  usb = atoi(argv[2]);
  fcntl(usb, F_SETFL, O_NONBLOCK);
  fcntl(0, F_SETFL, O_NONBLOCK);
  for (char uart = '0'; uart <= '1'; uart++) {
    uint32_t flags = 0;  // no echo to the terminal, and no sleeping when polled
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS(uart), &flags);
  }
  avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_OUTPUT), send_usb, NULL);
  avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('1'), UART_IRQ_OUTPUT), hear_serial1, NULL);

  pid_t parent = getppid();
  double began_s = now_s();
  for (long us = STEP_US; getppid() == parent; us += STEP_US) {
    while (avr->cycle < (avr_cycle_count_t)us * (HZ / 1000000))
      if (avr_run(avr) >= cpu_Done) return 1;
    roll(avr, &wheels[0]);
    roll(avr, &wheels[1]);
    sense(avr);
    if (us % (2 * STEP_US) == 0) receive_usb(avr, us);
    if (us % 2000 == 0) steer(avr, us / 1000);
    if (us % 20000) continue;
    printf("wheels %ld %d %d %ld %ld\n", us / 1000, power(avr, &wheels[0]), power(avr, &wheels[1]), wheels[0].edges,
           wheels[1].edges);
    fflush(stdout);
    double ahead_s = us * 1e-6 - (now_s() - began_s);
    if (ahead_s > 0) usleep(ahead_s * 1e6);
    else began_s -= ahead_s;  // never faster than real time, even to catch up
  }
  return 0;
}
